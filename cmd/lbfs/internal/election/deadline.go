//go:build linux

package election

import (
	"errors"
	"os"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A deadline is a timer of the kernel's that kills this process. It needs no
// thread to run, so it also ends a process that is stopped, and it counts the
// time that the machine is suspended.
type deadline struct{ timer int32 }

// sigevent is the kernel's, padded to at least its 64 bytes.
type sigevent struct {
	value  uintptr
	signal int32
	notify int32 // zero is SIGEV_SIGNAL
	_      [52]byte
}

// newDeadline returns one that is not set.
func newDeadline() (deadline, error) {
	if os.Getpid() == 1 {
		return deadline{}, errors.New("a standby cannot be process 1, which no timer can kill; run it under an init, as with docker run --init")
	}
	var d deadline
	event := sigevent{signal: int32(unix.SIGKILL)}
	_, _, errno := unix.Syscall(unix.SYS_TIMER_CREATE, unix.CLOCK_BOOTTIME, uintptr(unsafe.Pointer(&event)), uintptr(unsafe.Pointer(&d.timer)))
	if errno != 0 {
		return deadline{}, os.NewSyscallError("timer_create", errno)
	}
	return d, nil
}

// set moves the deadline to a time on the clock of now.
func (d deadline) set(at time.Duration) error {
	spec := unix.ItimerSpec{Value: unix.NsecToTimespec(int64(at))}
	_, _, errno := unix.Syscall6(unix.SYS_TIMER_SETTIME, uintptr(d.timer), unix.TIMER_ABSTIME, uintptr(unsafe.Pointer(&spec)), 0, 0, 0)
	if errno != 0 {
		return os.NewSyscallError("timer_settime", errno)
	}
	return nil
}

// now returns the time since the machine was started.
func now() time.Duration {
	var t unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_BOOTTIME, &t) // newDeadline has shown that the clock is there
	return time.Duration(t.Nano())
}
