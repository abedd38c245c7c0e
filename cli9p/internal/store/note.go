//go:build linux

package store

// A note is a small file of JSON in the cache folder, which is replaced whole.

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"os"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const (
	pinsNote   = "pins"
	serverNote = "server"

	maxNote = 16 << 20
)

func (s *Store) noteText(name string) []byte {
	file, err := openRegular(s.path(name), os.O_RDONLY)
	if err != nil {
		return nil
	}
	defer file.Close()
	text, _ := io.ReadAll(io.LimitReader(file, maxNote)) // then it does not parse
	return text
}

// readNote reports whether the note is there and whole.
func (s *Store) readNote(name string, v any) bool { return json.Unmarshal(s.noteText(name), v) == nil }

func (s *Store) writeNote(name string, v any) error {
	text, err := json.Marshal(v)
	if err != nil || bytes.Equal(text, s.noteText(name)) {
		return err
	}
	s.noting.Lock()
	defer s.noting.Unlock()
	if err := overwrite(s.path(name+".new"), text); err != nil {
		return err
	}
	if err := os.Rename(s.path(name+".new"), s.path(name)); err != nil {
		return err
	}
	dir, err := os.Open(s.folder.dir)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

// A Server is what it takes to start without the server.
type Server struct {
	Hello    record.HelloReply
	Limits   *record.LimitsReply
	Revision int
}

// Server returns what was last saved, or nil.
func (s *Store) Server() *Server {
	server := new(Server)
	if !s.readNote(serverNote, server) {
		return nil
	}
	return server
}

// SaveServer keeps what a server has said of itself.
func (s *Store) SaveServer(server Server) error {
	server.Hello.Session = 0
	return s.writeNote(serverNote, server)
}
