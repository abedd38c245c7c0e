package record

import "github.com/lbfs9p/lbfs/lbfsproto/internal/codec"

// Where asks for the absolute path of the attached folder on the server's
// machine. Only a server that ssh has started tells, since its clients could
// log in and look. It needs revision 2.
type Where struct {
	Reply string
}

func (*Where) kind() kind             { return kindWhere }
func (*Where) request(*codec.Coder)   {}
func (r *Where) reply(c *codec.Coder) { str(c, &r.Reply) }
