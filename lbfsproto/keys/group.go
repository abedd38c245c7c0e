package keys

import (
	"errors"
	"fmt"
	"strings"
	"unicode"

	"github.com/lbfs9p/lbfs/lbfsproto"
)

// A Member is one line of a backup group's file:
//
//	KEY name=NAME [addr=ADDR] [# comment]
type Member struct {
	Key  Public
	Name string
	Addr string // a tls address; empty for a member that holds nothing
}

// ParseGroup returns the members in the order of their lines. Its error names
// the first malformed line: a group that lacked that member would be another group.
func ParseGroup(data []byte) ([]Member, error) {
	var members []Member
	lineOf := map[Member]int{}
	for i, line := range strings.Split(string(decodeText(data)), "\n") {
		words, err := splitWords(line)
		if err == nil && len(words) == 0 {
			continue
		}
		var member Member
		if err == nil {
			member, err = parseMember(words)
		}
		if err != nil {
			return nil, fmt.Errorf("line %d: %w", i+1, err)
		}
		if lineOf[member] != 0 {
			continue // the same line twice, as from joining two copies
		}
		for _, earlier := range members {
			if shared := member.sharedWith(earlier); shared != "" {
				return nil, fmt.Errorf("line %d: the %s is on line %d too; each member needs its own", i+1, shared, lineOf[earlier])
			}
		}
		lineOf[member] = i + 1
		members = append(members, member)
	}
	return members, nil
}

// sharedWith names a field that must differ between members and does not.
func (m Member) sharedWith(other Member) string {
	switch {
	case m.Key == other.Key:
		return "key"
	case m.Name == other.Name:
		return "name"
	case m.Addr == other.Addr && m.Addr != "":
		return "address"
	}
	return ""
}

func parseMember(words []string) (Member, error) {
	key, err := ParsePublic(words[0])
	if err != nil {
		return Member{}, err
	}
	member := Member{Key: key}
	fields := map[string]*string{"name": &member.Name, "addr": &member.Addr}
	for _, word := range words[1:] {
		option, value, _ := strings.Cut(word, "=")
		field := fields[option]
		switch {
		case field == nil:
			return Member{}, fmt.Errorf("unknown option %.40q; use name=NAME and addr=ADDR, and start a comment with #", word)
		case *field != "":
			return Member{}, fmt.Errorf("%s is given twice", option)
		case value == "":
			return Member{}, fmt.Errorf("%s needs a value, as in %[1]s=VALUE", option)
		case strings.Contains(value, "=") || swallowedOption.MatchString(word):
			return Member{}, fmt.Errorf("%.40q seems to hold another option; put a space between options, outside quotes", word)
		case strings.ContainsFunc(value, unicode.IsControl):
			return Member{}, fmt.Errorf("%.40q holds a control character", word)
		}
		*field = value
	}
	if member.Name == "" {
		return Member{}, errors.New("the member has no name; add name=NAME")
	}
	if member.Addr != "" {
		addr, err := lbfsproto.ParseAddr(member.Addr)
		if err != nil || addr.Net != lbfsproto.NetTLS || addr.Host == "" || addr.Port == 0 {
			return Member{}, fmt.Errorf("%.60q is not an address at which others reach a holder; write it like addr=tls!host!5641", member.Addr)
		}
		member.Addr = addr.String()
	}
	return member, nil
}
