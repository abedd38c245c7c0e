// Package backup lets a few machines hold one another's backups, with no
// server: encrypted, with only new chunks sent, in a chosen number of copies,
// and repaired by the holders themselves. It needs Linux.
//
// An [Owner] saves and restores. A [Holder] keeps the packs of others.
// docs/backup.md is the manual, and docs/backup-format.md has the design.
package backup
