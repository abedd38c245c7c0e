// Package addrlist reads what a client is given for a server's address, which
// may list several servers of one export: tls!a!5640,tls!b!5640.
package addrlist

import (
	"fmt"
	"strings"

	"github.com/lbfs9p/lbfs/lbfsproto"
)

// Split returns the addresses in text, each of which parses.
//
// Only text that starts with tcp! or tls! can be a list. No such address holds a
// comma, whereas the path of a socket or of an ssh address may.
func Split(text string) ([]string, error) {
	prefix, _, hasBang := strings.Cut(text, "!")
	network := lbfsproto.Network(strings.ToLower(prefix))
	if !hasBang || network != lbfsproto.NetTCP && network != lbfsproto.NetTLS {
		_, err := lbfsproto.ParseAddr(text)
		return []string{text}, err
	}
	addrs := strings.Split(text, ",")
	for _, addr := range addrs {
		a, err := lbfsproto.ParseAddr(addr)
		if err != nil {
			return nil, err
		}
		// Above all, a list must not lead from TLS to a server that nobody vouches for.
		if a.Net != network {
			return nil, fmt.Errorf("bad address %q: each in this list must start with %q", addr, network+"!")
		}
	}
	return addrs, nil
}

// First checks all the addresses in text, and returns the first, which stands for the export.
func First(text string) (lbfsproto.Addr, error) {
	addrs, err := Split(text)
	if err != nil {
		return lbfsproto.Addr{}, err
	}
	return lbfsproto.ParseAddr(addrs[0])
}
