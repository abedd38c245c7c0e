// Package lbfsproto is the wire of lbfs: the messages of 9P2000.L, the
// negotiation of the extension, and the Link that carries messages, plainly or
// in compressed frames with priorities. It also parses dial strings.
//
// The formats are in docs/wire.md.
package lbfsproto
