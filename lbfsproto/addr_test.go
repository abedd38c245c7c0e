package lbfsproto

import (
	"strings"
	"testing"
)

var addrForms = map[string]Addr{
	"tcp!example.org!5640":  {Net: NetTCP, Host: "example.org", Port: 5640},
	"tcp!example.org":       {Net: NetTCP, Host: "example.org", Port: 564},
	"TCP!example.org!9fs":   {Net: NetTCP, Host: "example.org", Port: 564},
	"tcp!*!0":               {Net: NetTCP},
	"tcp!::1!7":             {Net: NetTCP, Host: "::1", Port: 7},
	"tls![::1]!7":           {Net: NetTLS, Host: "::1", Port: 7},
	"example.org:5640":      {Net: NetTCP, Host: "example.org", Port: 5640},
	":5640":                 {Net: NetTCP, Port: 5640},
	"example.org":           {Net: NetTCP, Host: "example.org", Port: 564},
	"::1":                   {Net: NetTCP, Host: "::1", Port: 564},
	"[::1]":                 {Net: NetTCP, Host: "::1", Port: 564},
	"[fe80::1%eth0]:7":      {Net: NetTCP, Host: "fe80::1%eth0", Port: 7},
	"unix!a!b:c":            {Net: NetUnix, Path: "a!b:c"},
	"/run/a!b:7":            {Net: NetUnix, Path: "/run/a!b:7"},
	"./sock":                {Net: NetUnix, Path: "./sock"},
	"run/me@x:y":            {Net: NetUnix, Path: "run/me@x:y"},
	"vsock!3!100000":        {Net: NetVsock, CID: 3, Port: 100000},
	"vsock!host":            {Net: NetVsock, CID: 2, Port: 564},
	"vsock!*!9":             {Net: NetVsock, CID: anyCID, Port: 9},
	"box:/srv/a b!c:d@e":    {Net: NetSSH, Host: "box", Path: "/srv/a b!c:d@e"},
	"box:":                  {Net: NetSSH, Host: "box"},
	"box:~/src":             {Net: NetSSH, Host: "box", Path: "~/src"},
	"box://srv":             {Net: NetSSH, Host: "box", Path: "//srv"},
	"me@box:2024":           {Net: NetSSH, User: "me", Host: "box", Path: "2024"},
	"me@corp@box:src":       {Net: NetSSH, User: "me@corp", Host: "box", Path: "src"},
	"me@[2001:db8::1]:/srv": {Net: NetSSH, User: "me", Host: "2001:db8::1", Path: "/srv"},
	"me@[127.0.0.1]:dir":    {Net: NetSSH, User: "me", Host: "127.0.0.1", Path: "dir"},
	"-o x:-rf":              {Net: NetSSH, Host: "-o x", Path: "-rf"},
}

func TestEveryAddressFormParses(t *testing.T) {
	for s, want := range addrForms {
		if got, err := ParseAddr(s); err != nil || got != want {
			t.Errorf("ParseAddr(%q) = %#v, %v; want %#v", s, got, err, want)
		}
	}
}

func TestBadAddressNamesItsFault(t *testing.T) {
	for s, want := range map[string]string{
		"":             "empty",
		"udp!h!1":      "unknown network",
		"tcp!":         "host is missing",
		"tcp!h!":       "port",
		"tcp!h!1!2":    "port",
		"tls!h:564":    "tls!host!port",
		"tcp!a,b":      "not a host name",
		"h:65536":      "0 to 65535",
		"unix!":        "path is missing",
		"vsock!x!1":    "cid",
		"me@box":       "user@host:/dir",
		"@box:/d":      "user",
		":/d":          "host is missing",
		"[::1:/d":      "no ]",
		"[box]:7":      "IPv6",
		"ssh://box/d":  "URLs",
		"box:/a\x00b":  "NUL",
		"two words":    "not a host name",
		"example.org ": "not a host name",
	} {
		if a, err := ParseAddr(s); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("ParseAddr(%q) = %#v, %v; want an error with %q", s, a, err, want)
		}
	}
}

func FuzzAddrSurvivesPrinting(f *testing.F) {
	for s := range addrForms {
		f.Add(s)
	}
	f.Fuzz(func(t *testing.T, s string) {
		a, err := ParseAddr(s)
		if err != nil {
			return
		}
		if b, err := ParseAddr(a.String()); err != nil || a != b {
			t.Fatalf("%q is %#v, but its form %q is %#v, %v", s, a, a.String(), b, err)
		}
	})
}
