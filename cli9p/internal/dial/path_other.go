//go:build !linux

package dial

// shorten can only refuse a path that does not fit in a socket address.
func shorten(path string) (short string, release func(), err error) {
	const limit = 103
	if len(path) > limit {
		return "", nil, permanentf("a socket's path is limited to %d bytes here; use a relative path or a symbolic link", limit)
	}
	return path, func() {}, nil
}
