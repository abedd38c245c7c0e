fill() {
	echo "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < $1)
		INSERT INTO t(v) SELECT printf('%.60c%d', 'x', i) FROM n;"
}

steps() {
	sqlite3 -bail journal.db "CREATE TABLE t(id INTEGER PRIMARY KEY, v); CREATE INDEX by_v ON t(v); $(fill 3000)"
	sqlite3 -bail journal.db 'BEGIN; DELETE FROM t; ROLLBACK; DELETE FROM t WHERE id % 3 = 0; VACUUM'

	# Two writers at once.
	sqlite3 -bail -cmd '.timeout 60000' journal.db "$(fill 5) $(fill 5)" &
	sqlite3 -bail -cmd '.timeout 60000' journal.db "$(fill 5) $(fill 5)"
	wait $!

	# A writer is killed after pages have spilled, and the next one rolls back.
	sqlite3 journal.db 'PRAGMA cache_size = 5; BEGIN; UPDATE t SET v = 0' '.system kill -9 $PPID' || note ls
	note sqlite3 journal.db 'SELECT count(*), sum(length(v)) FROM t'

	note sqlite3 -bail wal.db "PRAGMA journal_mode = WAL; CREATE TABLE t(id INTEGER PRIMARY KEY, v); $(fill 500)"
	note sqlite3 -bail wal.db 'UPDATE t SET v = id WHERE id < 100' '.system sqlite3 wal.db "SELECT sum(length(v)) FROM t"'
}

inspect() {
	for db in journal.db wal.db; do
		note sqlite3 "$db" 'PRAGMA integrity_check' .sha3sum
	done
	note ls
}
