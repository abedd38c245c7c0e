package rabin

import (
	"os"
	"testing"

	"golang.org/x/sys/unix"
)

func TestKernelsReadNothingOutsideTheirInput(t *testing.T) {
	page := os.Getpagesize()
	mem, err := unix.Mmap(-1, 0, 3*page, unix.PROT_NONE, unix.MAP_ANON|unix.MAP_PRIVATE)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = unix.Munmap(mem) }()
	readable := mem[page : 2*page]
	if err := unix.Mprotect(readable, unix.PROT_READ); err != nil {
		t.Fatal(err)
	}
	for n := range 4096 {
		checkKernels(t, readable[:n], n)
		checkKernels(t, readable[page-n:], n)
	}
}
