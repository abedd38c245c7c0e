//go:build linux

package fusefs

import "slices"

// isBystander reports whether a close comes from a process that has written
// nothing, while the one that opened the file still has it open.
//
// For "cmd >file" a shell closes a duplicate of the emptied file before cmd has
// run, and a child closes all that its parent had open. A commit then would put
// an empty or half-written file in place of the old one. In doubt, the answer is no.
func (m *Mount) isBystander(h *handle, closer uint32) bool {
	writer := h.writer.Load()
	if closer == 0 || h.opener == 0 || writer != 0 && areOneProcess(closer, writer) {
		return false
	}
	return slices.ContainsFunc(m.descriptors(h.opener, closer, h.inode.node.Ino()), func(d descriptor) bool { return d.writes })
}
