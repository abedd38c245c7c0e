// Package reach tests the ways to a server, with the real binary: ssh through
// OpenSSH, TLS, and the default socket. Run by root, both ends are other users.
package reach
