// Package rig runs the real lbfs binary for black-box tests and benchmarks.
//
//	r := rig.New(t)
//	server := r.Serve()
//	link := rig.NewLink(t, server.Addr, rig.Home)
//	mount := r.Mount(link.Addr)
//	rig.WriteFile(t, mount.Dir+"/a", data)
//	rig.SameTree(t, mount.Dir, server.Dir)
//
// Whatever a Rig starts or makes is stopped, unmounted and removed when the
// test ends. A program that is not a test gets its T from [Run].
//
// $LBFS names a binary to use in place of a fresh build; go test cannot see it
// change, so add -count=1. With $LBFS_TEST_STRICT set, a test fails where it
// would have skipped.
package rig

import (
	"bytes"
	"context"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"
)

// Nobody is a uid without rights, for [Rig.As].
const Nobody = 65534

// A Rig is one user with a scratch folder, a home in it, and the binary.
type Rig struct {
	Dir  string   // the scratch folder, which every user can enter
	Home string   // $HOME, and the working directory of commands
	Bin  string   // the binary
	Env  []string // the environment of commands; later entries win
	UID  int      // also the gid, if it is not our own

	t         T
	namespace int // the process whose mount namespace commands enter; 0 for our own
}

// New makes a Rig for the current user, once the machine has a processor to spare.
func New(t T) *Rig {
	t.Helper()
	admit(t)
	// Not the test's TempDir: its name can be too long for a socket.
	dir, err := os.MkdirTemp("", "lbfs-")
	check(t, err)
	dir, err = filepath.EvalSymlinks(dir)
	check(t, err)
	t.Cleanup(func() { removeScratch(t, dir) })
	check(t, os.Chmod(dir, 0o755))
	for name, mode := range map[string]fs.FileMode{"bin": 0o755, "race": 0o777} {
		check(t, os.Mkdir(filepath.Join(dir, name), mode))
		check(t, os.Chmod(filepath.Join(dir, name), mode))
	}
	r := &Rig{Dir: dir, Bin: filepath.Join(dir, "bin", "lbfs"), t: t}
	install(t, testBuild, r.Bin)
	return r.As(os.Getuid())
}

// As returns a Rig in the same folder, with a new home, whose commands run as
// uid. Any uid but our own needs root.
func (r *Rig) As(uid int) *Rig {
	r.t.Helper()
	if uid != os.Getuid() {
		Need(r.t, Root)
	}
	user := &Rig{Dir: r.Dir, Bin: r.Bin, UID: uid, t: r.t, namespace: r.namespace}
	user.Home = user.Mkdir("home")
	user.Env = []string{
		"PATH=" + filepath.Dir(r.Bin) + ":" + os.Getenv("PATH"),
		"HOME=" + user.Home,
		"TMPDIR=" + user.Mkdir("tmp"),
		"LANG=C.UTF-8",
		r.raceEnv(),
	}
	if dir := os.Getenv("GOCOVERDIR"); dir != "" && uid == os.Getuid() {
		user.Env = append(user.Env, "GOCOVERDIR="+dir)
	}
	return user
}

// raceEnv collects race reports in one place, from detached children too.
func (r *Rig) raceEnv() string {
	return "GORACE=atexit_sleep_ms=0 log_path=" + filepath.Join(r.Dir, "race", "report")
}

// With returns a copy of r with more variables, each NAME=value.
func (r *Rig) With(env ...string) *Rig {
	c := *r
	c.Env = slices.Concat(r.Env, env)
	return &c
}

// Mkdir makes a new folder, owned by the user, whose name starts with prefix.
func (r *Rig) Mkdir(prefix string) string {
	r.t.Helper()
	dir, err := os.MkdirTemp(r.Dir, prefix+"-")
	check(r.t, err)
	check(r.t, os.Chmod(dir, 0o755))
	r.Own(dir)
	return dir
}

// Own gives a tree to the user.
func (r *Rig) Own(path string) {
	r.t.Helper()
	if r.UID == os.Getuid() {
		return
	}
	check(r.t, filepath.WalkDir(path, func(path string, _ fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		return os.Lchown(path, r.UID, r.UID)
	}))
}

// Command prepares any program to run as the user.
func (r *Rig) Command(ctx context.Context, program string, args ...string) *exec.Cmd {
	if path, err := lookPath(program); err == nil {
		program = path
	}
	if r.namespace != 0 { // each of these becomes the next, so the process id is the program's
		id := strconv.Itoa(r.UID)
		args = slices.Concat([]string{
			"--target", strconv.Itoa(r.namespace), "--mount",
			"setpriv", "--reuid", id, "--regid", id, "--clear-groups", "--pdeathsig", "TERM",
			"env", "--chdir", r.Home, program,
		}, args)
		program = "nsenter"
	}
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Env, cmd.Dir, cmd.WaitDelay = r.Env, r.Home, time.Second
	// A session of its own keeps it from the terminal of whoever runs the tests.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true, Pdeathsig: syscall.SIGTERM}
	if r.UID != os.Getuid() && r.namespace == 0 {
		cmd.SysProcAttr.Credential = &syscall.Credential{Uid: uint32(r.UID), Gid: uint32(r.UID)}
	}
	return cmd
}

// A Result is how a command ended.
type Result struct {
	Stdout, Stderr string
	Code           int // -1 after a signal
}

// commandLimit only turns a hang into a failure that names the command.
const commandLimit = 8 * time.Minute

// Exec runs any program to its end. Stdin may be nil.
func (r *Rig) Exec(stdin io.Reader, program string, args ...string) Result {
	r.t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), commandLimit)
	defer cancel()
	var stdout, stderr bytes.Buffer
	cmd := r.Command(ctx, program, args...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = stdin, &stdout, &stderr
	if err := cmd.Run(); cmd.ProcessState == nil || ctx.Err() != nil {
		r.t.Fatalf("%s %q: %v\n%s", program, args, err, &stderr)
	}
	return Result{stdout.String(), stderr.String(), cmd.ProcessState.ExitCode()}
}

// Try runs lbfs, which may fail.
func (r *Rig) Try(args ...string) Result {
	r.t.Helper()
	return r.Exec(nil, r.Bin, args...)
}

// Run runs lbfs, which must succeed, and returns its standard output.
func (r *Rig) Run(args ...string) string {
	r.t.Helper()
	return r.Must(r.Bin, args...)
}

// Must runs any program, which must succeed, and returns its standard output.
func (r *Rig) Must(program string, args ...string) string {
	r.t.Helper()
	res := r.Exec(nil, program, args...)
	if res.Code != 0 {
		r.t.Fatalf("%s %q: exit status %d\n%s%s", filepath.Base(program), args, res.Code, res.Stdout, res.Stderr)
	}
	return res.Stdout
}

func removeScratch(t T, dir string) {
	reports, _ := filepath.Glob(filepath.Join(dir, "race", "*"))
	for _, file := range reports {
		text, _ := os.ReadFile(file)
		t.Errorf("a child process had a data race:\n%s", text)
	}
	for _, point := range slices.Backward(mountPoints()) {
		if strings.HasPrefix(point, dir+"/") && !detach(point) {
			t.Errorf("%s is still mounted, so %s stays", point, dir)
			return
		}
	}
	_ = filepath.WalkDir(dir, func(path string, d fs.DirEntry, _ error) error {
		if d != nil && d.IsDir() {
			_ = os.Chmod(path, 0o700)
		}
		return nil
	})
	if err := os.RemoveAll(dir); err != nil {
		t.Logf("cleaning up: %v", err)
	}
}
