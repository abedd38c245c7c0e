//go:build linux

// Guestinit is process 1 of a test's virtual machine. It readies the system,
// and then serves the agent on the first virtio-serial port.
package main

import (
	"errors"
	"fmt"
	"log"
	"net"
	"net/rpc"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/tests/internal/vm/agent"
)

func main() {
	unix.Umask(0)
	for _, step := range []func() error{loadModules, mountAll, startNetwork, serve} {
		if err := step(); err != nil {
			log.Fatal(err) // the kernel panics, which ends QEMU
		}
	}
}

func loadModules() error {
	paths, _ := filepath.Glob("/modules/*")
	for _, path := range paths {
		code, err := os.ReadFile(path)
		if err := errors.Join(err, unix.InitModule(code, "")); err != nil {
			return fmt.Errorf("loading %s: %w", path, err)
		}
	}
	return nil
}

func mountAll() error {
	for _, m := range []struct{ source, dir, kind, options string }{
		{"proc", "/proc", "proc", ""},
		{"sys", "/sys", "sysfs", ""},
		{"dev", "/dev", "devtmpfs", ""},
		{"tmp", "/tmp", "tmpfs", ""},
		{"run", "/run", "tmpfs", ""},
		{"mnt", "/mnt", "tmpfs", ""},
		{"usr", "/usr", "9p", "trans=virtio,cache=loose,access=any,msize=262144"},
	} {
		if err := errors.Join(os.MkdirAll(m.dir, 0o755), unix.Mount(m.source, m.dir, m.kind, 0, m.options)); err != nil {
			return fmt.Errorf("mounting %s: %w", m.dir, err)
		}
	}
	for _, dir := range []string{"/bin", "/sbin", "/lib", "/lib64"} {
		if err := os.Symlink("usr"+dir, dir); err != nil {
			return err
		}
	}
	return errors.Join(os.Symlink("/proc/self/fd", "/dev/fd"), os.Chmod("/", 0o755))
}

func startNetwork() error {
	s, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM, 0)
	if err != nil {
		return err
	}
	defer unix.Close(s)
	for name, ip := range map[string]string{"lo": "127.0.0.1", "eth0": agent.GuestIP} {
		req, err := unix.NewIfreq(name)
		if err != nil {
			return err
		}
		err = errors.Join(req.SetInet4Addr(net.ParseIP(ip).To4()), unix.IoctlIfreq(s, unix.SIOCSIFADDR, req))
		req.SetUint16(unix.IFF_UP)
		if err := errors.Join(err, unix.IoctlIfreq(s, unix.SIOCSIFFLAGS, req)); err != nil {
			return fmt.Errorf("starting %s: %w", name, err)
		}
	}
	return nil
}

func serve() error {
	unix.Umask(0o022)
	if err := rpc.Register(agent.Agent{}); err != nil {
		return err
	}
	for { // the port appears some time after its module
		port, err := os.OpenFile("/dev/vport0p1", os.O_RDWR, 0)
		if err == nil {
			log.Print(agent.Ready)
			rpc.ServeConn(port)
			return unix.Reboot(unix.LINUX_REBOOT_CMD_POWER_OFF)
		}
		time.Sleep(20 * time.Millisecond)
	}
}
