package chunkdb

import (
	"encoding/binary"
	"errors"
)

// formatVersion changes with the records below, and with the way of cutting.
const formatVersion = "lbfs chunk index 1"

// The first byte of a database key.
const (
	tagEntry   = 'c'
	tagFile    = 'f'
	tagSerial  = 's'
	tagVersion = 'v'
)

var errFormat = errors.New("not in this version's format")

// A record is what the index holds about a file. Its serial is never used
// again, so deleting the record disowns all the file's entries at once.
type record struct {
	File
	serial uint64
}

func fileKey(id uint64) []byte {
	return binary.BigEndian.AppendUint64(append(make([]byte, 0, 9), tagFile), id)
}

func (r record) value() []byte {
	b := make([]byte, 0, 16+len(r.Path))
	b = binary.BigEndian.AppendUint64(b, r.serial)
	b = binary.BigEndian.AppendUint64(b, r.Version)
	return append(b, r.Path...)
}

func parseRecord(key, value []byte) (record, error) {
	if len(key) != 9 || len(value) < 16 {
		return record{}, errFormat
	}
	return record{
		File: File{
			ID:      binary.BigEndian.Uint64(key[1:]),
			Version: binary.BigEndian.Uint64(value[8:]),
			Path:    string(value[16:]),
		},
		serial: binary.BigEndian.Uint64(value),
	}, nil
}

// An entry says that a file held a chunk.
type entry struct {
	Chunk
	serial, id uint64
}

const entryKeyLen = 1 + 8 + 4 + 8

// appendEntryPrefix appends what the keys of all entries for k start with.
func appendEntryPrefix(b []byte, k Key) []byte {
	b = binary.BigEndian.AppendUint64(append(b, tagEntry), k.Hash)
	return binary.BigEndian.AppendUint32(b, uint32(k.Len))
}

// appendKey inverts the serial, so that the newest file, the likeliest to be
// alive, comes first.
func (e entry) appendKey(b []byte) []byte {
	return binary.BigEndian.AppendUint64(appendEntryPrefix(b, e.Key), ^e.serial)
}

func (e entry) appendValue(b []byte) []byte {
	return binary.AppendUvarint(binary.AppendUvarint(b, e.id), uint64(e.Off))
}

func parseEntry(key, value []byte) (entry, error) {
	id, n := binary.Uvarint(value)
	if len(key) != entryKeyLen || n <= 0 {
		return entry{}, errFormat
	}
	off, m := binary.Uvarint(value[n:])
	if m <= 0 {
		return entry{}, errFormat
	}
	k := Key{Hash: binary.BigEndian.Uint64(key[1:]), Len: int32(binary.BigEndian.Uint32(key[9:]))}
	return entry{Chunk: Chunk{int64(off), k}, serial: ^binary.BigEndian.Uint64(key[13:]), id: id}, nil
}
