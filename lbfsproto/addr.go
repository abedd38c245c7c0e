package lbfsproto

import (
	"errors"
	"fmt"
	"math"
	"net"
	"net/netip"
	"path/filepath"
	"strconv"
	"strings"
	"unicode"
)

// A Network is a way to reach a server.
type Network string

// The networks that an Addr can name.
const (
	NetTCP   Network = "tcp"
	NetTLS   Network = "tls"
	NetUnix  Network = "unix"
	NetVsock Network = "vsock"
	NetSSH   Network = "ssh"
)

const (
	defaultPort = 564
	anyCID      = math.MaxUint32
)

// An Addr is a parsed dial string.
type Addr struct {
	Net  Network
	User string // ssh; empty leaves the choice to ssh
	Host string // tcp, tls and ssh, without brackets; empty is every interface
	CID  uint32 // vsock; all ones is any
	Port uint32 // tcp, tls and vsock
	Path string // the socket for unix, the remote directory for ssh
}

// ParseAddr parses a dial string:
//
//	tcp!host!port   host:port   host
//	tls!host!port
//	unix!path       a path with a slash before any colon
//	vsock!cid!port
//	[user@]host:dir
//
// The port defaults to 564. A host or cid of * means any. An IPv6 address
// needs brackets only where a colon follows it.
func ParseAddr(s string) (Addr, error) {
	a, err := parseAddr(s)
	if err != nil {
		return Addr{}, fmt.Errorf("bad address %q: %w", s, err)
	}
	return a, nil
}

// String returns a dial string that parses to a.
func (a Addr) String() string {
	switch a.Net {
	case NetUnix:
		return "unix!" + a.Path
	case NetVsock:
		if a.CID == anyCID {
			return fmt.Sprintf("vsock!*!%d", a.Port)
		}
		return fmt.Sprintf("vsock!%d!%d", a.CID, a.Port)
	case NetSSH:
		host := a.Host
		if strings.Contains(host, ":") {
			host = "[" + host + "]"
		}
		if a.User != "" {
			host = a.User + "@" + host
		}
		return host + ":" + a.Path
	}
	if a.Host == "" {
		a.Host = "*"
	}
	return fmt.Sprintf("%s!%s!%d", a.Net, a.Host, a.Port)
}

// HostPort returns a tcp or tls address as package net takes it.
func (a Addr) HostPort() string {
	return net.JoinHostPort(a.Host, strconv.FormatUint(uint64(a.Port), 10))
}

func parseAddr(s string) (Addr, error) {
	if s == "" {
		return Addr{}, errors.New("it is empty; give host:port, a socket's path or [user@]host:/dir")
	}
	if strings.ContainsRune(s, 0) {
		return Addr{}, errors.New("it holds a NUL byte")
	}
	// The first separator tells the form, so paths may hold the others.
	switch i := strings.IndexAny(s, "!:/"); {
	case filepath.VolumeName(s) != "", i >= 0 && s[i] == '/':
		return Addr{Net: NetUnix, Path: s}, nil
	case i >= 0 && s[i] == '!':
		return parseBang(Network(strings.ToLower(s[:i])), s[i+1:])
	case i >= 0 && strings.HasPrefix(s[i:], "://") && isScheme(s[:i]):
		return Addr{}, errors.New("URLs are not used; write tcp!host!port, tls!host!port, unix!path or [user@]host:/dir")
	}
	return parseColon(s)
}

func isScheme(s string) bool {
	switch Network(strings.ToLower(s)) {
	case NetTCP, NetTLS, NetUnix, NetVsock, NetSSH, "sftp", "lbfs", "9p", "http", "https":
		return true
	}
	return false
}

func parseBang(network Network, rest string) (Addr, error) {
	host, port, hasPort := strings.Cut(rest, "!")
	if !hasPort {
		port = strconv.Itoa(defaultPort)
	}
	switch network {
	case NetUnix:
		if rest == "" {
			return Addr{}, errors.New("the socket's path is missing")
		}
		return Addr{Net: NetUnix, Path: rest}, nil
	case NetTCP, NetTLS:
		if host == "" {
			return Addr{}, errors.New("the host is missing; * means every interface")
		}
		return inetAddr(network, host, port)
	case NetVsock:
		return vsockAddr(host, port)
	}
	return Addr{}, fmt.Errorf("unknown network %q; use tcp, tls, unix or vsock", network)
}

// parseColon parses host, host:port and [user@]host:dir.
func parseColon(s string) (Addr, error) {
	if isIPv6(s) {
		return inetAddr(NetTCP, s, strconv.Itoa(defaultPort))
	}
	var user string
	head, _, _ := strings.Cut(s, ":")
	at := strings.LastIndexByte(head, '@')
	if at >= 0 {
		user, s = s[:at], s[at+1:]
	}
	end := 0
	if strings.HasPrefix(s, "[") {
		if end = strings.IndexByte(s, ']'); end < 0 {
			return Addr{}, errors.New("the [ has no ]")
		}
	}
	host, rest, hasColon := strings.Cut(s[end:], ":")
	host = s[:end] + host

	switch {
	case at == 0:
		return Addr{}, errors.New("the user before @ is missing")
	case at > 0 && !hasColon:
		return Addr{}, errors.New("the directory is missing; write user@host:/dir")
	case !hasColon:
		return inetAddr(NetTCP, host, strconv.Itoa(defaultPort))
	case at < 0 && rest != "" && strings.Trim(rest, "0123456789") == "":
		return inetAddr(NetTCP, host, rest)
	}
	host, err := unbracket(host)
	if err != nil {
		return Addr{}, err
	}
	if host == "" {
		return Addr{}, errors.New("the host is missing; an IPv6 address goes in brackets")
	}
	return Addr{Net: NetSSH, User: user, Host: host, Path: rest}, nil
}

func isIPv6(s string) bool {
	ip, err := netip.ParseAddr(s)
	return err == nil && ip.Is6() && !strings.ContainsAny(ip.Zone(), ":/!@[]")
}

func unbracket(host string) (string, error) {
	if !strings.HasPrefix(host, "[") {
		return host, nil
	}
	inner, closed := strings.CutSuffix(host[1:], "]")
	if ip, _ := netip.ParseAddr(inner); !closed || !ip.Is4() && !isIPv6(inner) {
		return "", fmt.Errorf("%s is not an IPv6 or IPv4 address in brackets", host)
	}
	return inner, nil
}

func inetAddr(network Network, host, port string) (Addr, error) {
	host, err := unbracket(host)
	if err != nil {
		return Addr{}, err
	}
	if strings.ContainsFunc(host, unicode.IsSpace) || !isIPv6(host) && strings.ContainsAny(host, ":/@!,") {
		return Addr{}, fmt.Errorf("%q is not a host name; write %s!host!port", host, network)
	}
	if host == "*" {
		host = ""
	}
	n, err := parsePort(port, 16)
	return Addr{Net: network, Host: host, Port: n}, err
}

func vsockAddr(cid, port string) (Addr, error) {
	n, named := map[string]uint64{"*": anyCID, "local": 1, "host": 2}[cid]
	if !named {
		var err error
		if n, err = strconv.ParseUint(cid, 10, 32); err != nil {
			return Addr{}, fmt.Errorf("cid %q is not a number, local, host or *", cid)
		}
	}
	p, err := parsePort(port, 32)
	return Addr{Net: NetVsock, CID: uint32(n), Port: p}, err
}

func parsePort(s string, bits int) (uint32, error) {
	if s == "9fs" || s == "9pfs" {
		return defaultPort, nil
	}
	n, err := strconv.ParseUint(s, 10, bits)
	if err != nil {
		return 0, fmt.Errorf("port %q is not a number from 0 to %d", s, uint64(1)<<bits-1)
	}
	return uint32(n), nil
}
