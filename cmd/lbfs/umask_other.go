//go:build !unix

package main

import "io/fs"

const userUmask fs.FileMode = 0o022
