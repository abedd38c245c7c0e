package known

// News is how much has been heard about a folder's entries. Two values that
// are equal say that nobody else has changed an entry in between.
type News struct {
	lease      uint64
	calledBack Tick
}

// News returns how much has been heard about the entries of the folder f, and
// whether the server will call back when they change.
func (f *File) News() (_ News, leased bool) {
	c, d := f.cache, f.folder
	c.mu.Lock()
	defer c.mu.Unlock()
	return News{d.epoch, d.calledBack}, d.leased == c.leases.generation
}
