package rabin

func vectorKernels() []kernel { return nil }
