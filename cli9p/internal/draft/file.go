//go:build linux

package draft

import (
	"errors"
	"os"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"
)

// A File is one of an Area's. It is removed once nothing refers to it. It is safe for concurrent use.
type File struct {
	area *Area
	name string
	refs int // guarded by Area.mu

	mu sync.RWMutex // guards fd; taken after Area.mu
	fd *os.File     // nil while it is opened for each use
}

// Name returns the file's name from the cache folder.
func (f *File) Name() string { return f.name }

// Path returns where the file is.
func (f *File) Path() string { return f.area.Path(f.name) }

func (f *File) hold() *File { return f.area.Open(f.name) }

// Release drops a reference.
func (f *File) Release() {
	a := f.area
	a.mu.Lock()
	defer a.mu.Unlock()
	f.refs--
	if f.refs == 0 {
		f.close()
		delete(a.files, f.name)
		a.unused = append(a.unused, f.name)
	}
}

// Rest says that the file will not be written again, so that it need not keep a descriptor.
func (f *File) Rest() {
	if f.area.open.Load() > maxOpenFiles {
		f.close()
	}
}

func (f *File) close() {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.fd != nil {
		f.fd.Close()
		f.fd = nil
		f.area.open.Add(-1)
	}
}

// use calls do with a descriptor.
func (f *File) use(flag int, do func(*os.File) error) error {
	f.mu.RLock()
	defer f.mu.RUnlock()
	if f.fd != nil {
		return do(f.fd)
	}
	fd, err := os.OpenFile(f.Path(), flag|syscall.O_NONBLOCK, 0)
	if err != nil {
		return err
	}
	defer fd.Close()
	return do(fd)
}

// ReadAt implements io.ReaderAt.
func (f *File) ReadAt(p []byte, off int64) (n int, err error) {
	err = f.use(os.O_RDONLY, func(fd *os.File) (err error) {
		n, err = fd.ReadAt(p, off)
		return err
	})
	return n, err
}

// WriteAt implements io.WriterAt. Unlike os.File's, it counts what it wrote before an error.
func (f *File) WriteAt(p []byte, off int64) (n int, err error) {
	err = f.area.disk.WithSpace(func() error {
		return f.use(os.O_RDWR, func(fd *os.File) error {
			for n < len(p) {
				m, err := syscall.Pwrite(int(fd.Fd()), p[n:], off+int64(n))
				n += max(m, 0)
				if err != nil && !errors.Is(err, syscall.EINTR) {
					return &os.PathError{Op: "write", Path: f.Path(), Err: err}
				}
			}
			return nil
		})
	})
	return n, err
}

// Truncate sets the file's size.
func (f *File) Truncate(size int64) error {
	return f.use(os.O_RDWR, func(fd *os.File) error { return fd.Truncate(size) })
}

// Allocate sets room aside for the file's first size bytes, where the file system can.
func (f *File) Allocate(size int64) error {
	return f.area.disk.WithSpace(func() error {
		return f.use(os.O_RDWR, func(fd *os.File) error {
			err := unix.Fallocate(int(fd.Fd()), unix.FALLOC_FL_KEEP_SIZE, 0, size)
			if err == nil || errors.Is(err, unix.EOPNOTSUPP) || errors.Is(err, unix.EINTR) {
				return nil
			}
			return &os.PathError{Op: "allocate", Path: f.Path(), Err: err}
		})
	})
}

// Sync makes the file's contents survive a power cut. It fails for a file that has been removed.
func (f *File) Sync() error {
	return f.use(os.O_RDONLY, func(fd *os.File) error {
		var st syscall.Stat_t
		err := errors.Join(syscall.Fdatasync(int(fd.Fd())), syscall.Fstat(int(fd.Fd()), &st))
		if err == nil && st.Nlink == 0 {
			err = syscall.ENOENT
		}
		if err != nil {
			return &os.PathError{Op: "sync", Path: f.Path(), Err: err}
		}
		return nil
	})
}
