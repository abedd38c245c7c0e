prepare() {
	seq 5000 >plain
	seq 100 >linked
	ln linked other-name
	echo 'echo one' >script
	chmod 750 script
	echo target >target
	ln -s target link
	noise binary 700000 >binary
}

# edit types its first argument into vim. An error or a question, such as
# whether a file has changed since it was read, is in the notes.
edit() {
	printf "$1:call writefile(split(execute('messages'), '\\\\n'), \$NOTES, 'a')\\r:qa!\\r" >"$AUX/keys"
	shift
	vim -u NONE -i NONE -N --cmd 'set directory=. updatecount=1 nomore' -s "$AUX/keys" "$@"
}

steps() {
	edit 'ggdd:w\rGoend\033:checktime\r:w\r' plain
	edit 'Ox\033:set backup undofile backupcopy=no\r:w\r:!rm .plain.un~\r\r' plain
	edit 'dd:w\r:n\rccecho two\033:w\r:n\rAed\033:w\r' linked script link
	edit 'inew\033:w\r:saveas copy\r' new
	edit 'ix\033:w\rx:checktime\r:w\r' -b binary
	note ./script
}
