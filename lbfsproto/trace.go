package lbfsproto

import (
	"fmt"
	"reflect"
	"strings"
	"sync"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"
)

const tracedData = 48 // bytes of data that a trace shows

func nameOf(m Message) string { return reflect.TypeOf(m).Elem().Name() }

// Format gives m as one line of printable text, with long data cut short.
func Format(m Message) string {
	var b strings.Builder
	b.WriteString(nameOf(m))
	for field, value := range reflect.ValueOf(m).Elem().Fields() {
		fmt.Fprintf(&b, " %s=%s", field.Name, formatField(value.Interface()))
	}
	return b.String()
}

func formatField(value any) string {
	switch v := value.(type) {
	case string, []string:
		return fmt.Sprintf("%q", v)
	case []byte:
		if len(v) > tracedData {
			return fmt.Sprintf("%q...(%d)", v[:tracedData], len(v))
		}
		return fmt.Sprintf("%q", v)
	case linux.Errno:
		return fmt.Sprintf("%d(%v)", uint32(v), v)
	case p9.FileMode, p9.OpenFlags:
		return fmt.Sprintf("%#o", reflect.ValueOf(v).Uint())
	case p9.QID:
		return fmt.Sprintf("(%x %d %d)", uint8(v.Type), v.Version, v.Path)
	case []p9.QID:
		var qids []string
		for _, q := range v {
			qids = append(qids, formatField(q))
		}
		return fmt.Sprint(qids)
	case p9.Dirents:
		return fmt.Sprintf("(%d)", len(v))
	}
	return fmt.Sprint(value)
}

// traceMu keeps lines whole when links share a writer.
var traceMu sync.Mutex

func (l *Link) trace(arrow string, tag Tag, m Message, err error) {
	if l.options.Trace == nil {
		return
	}
	text := fmt.Sprint(err)
	if err == nil {
		text = Format(m)
	}
	traceMu.Lock()
	defer traceMu.Unlock()
	_, _ = fmt.Fprintf(l.options.Trace, "%s%s %d %s\n", l.options.TracePrefix, arrow, tag, text)
}
