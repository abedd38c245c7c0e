//go:build !amd64 || purego

package rabin

func vectorKernels() []kernel { return nil }
