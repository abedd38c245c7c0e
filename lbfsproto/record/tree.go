package record

import "github.com/lbfs9p/lbfs/lbfsproto/internal/codec"

// ListTree is List for a folder and those below it, depth first and by name,
// as far as the server sees fit. It needs revision 2.
type ListTree struct {
	Dir Ref

	// Reply starts with Dir itself. A folder below it may be left out, also if it cannot be listed.
	Reply []FolderPage
}

// A FolderPage is the first page of a folder's listing.
type FolderPage struct {
	Path string // from ListTree.Dir, which is ""
	Page
}

func (*ListTree) kind() kind               { return kindListTree }
func (r *ListTree) request(c *codec.Coder) { r.Dir.code(c) }

func (r *ListTree) reply(c *codec.Coder) {
	list(c, &r.Reply, func(f *FolderPage, c *codec.Coder) {
		str(c, &f.Path)
		f.Page.code(c)
	})
}
