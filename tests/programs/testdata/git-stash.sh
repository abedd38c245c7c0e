prepare() { repository; }

steps() {
	git update-index -q --refresh
	echo staged >>src/a
	git add src/a
	echo unstaged >>src/b
	echo untracked >new
	rm README
	git stash push --include-untracked
	note moved_times src/a src/b README
	note ls . src
	commit other meanwhile
	git stash pop --index
	note git status --porcelain
	note git stash list
}

inspect() { inspect_repository; }
