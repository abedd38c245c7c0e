package rabin

// A kernel is one implementation of Cut.
type kernel struct {
	name string
	cut  func([]byte) int
}

// kernels are those that this processor can run, fastest first.
var kernels = append(vectorKernels(), kernel{"portable", cutPortable})

// Cut returns the least n >= Window for which the fingerprint of
// b[n-Window:n] allows a cut, or len(b) if there is none.
func Cut(b []byte) int { return kernels[0].cut(b) }
