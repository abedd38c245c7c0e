prepare() {
	repository
	git checkout -b topic
	slow_text >large
	commit large 'a large file'
	commit src/a 'first of the topic'
	commit src/a 'second of the topic'
	commit README 'from the topic'
	git checkout main
	commit src/b 'upstream'
	commit README 'from upstream'
}

# A rebase stops if a file's times are not those that git saw as it wrote it.
steps() {
	git checkout -q topic
	git rebase main || note echo stopped
	note git status --porcelain
	printf 'title\nfrom both\n' >README
	git add README
	git rebase --continue
	note moved_times large src/a README
	note git log --format=%s
}

inspect() { inspect_repository; }
