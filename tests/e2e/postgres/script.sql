create table t (n int primary key);
create table child (n int references t deferrable initially deferred);

-- An error costs only its own statement, or its own block.
insert into t values (1);
insert into t values (1);
begin; insert into t values (2); rollback;
begin; insert into t values (3); select 1/0; select 'ignored'; begin; commit;
begin; insert into t values (4); savepoint s; select 1/0; rollback to s; insert into t values (5); end;
begin; begin; insert into t values (6); commit and chain; insert into t values (7); abort;
commit;
rollback;
begin read only; insert into t values (8); commit;
insert into t values (9);

-- Several statements in one query.
insert into t values (10) \; insert into t values (1);
insert into t values (11) \; commit \; insert into t values (12) \; select 'é' \; select nothing;
insert into t values (13) \; begin \; insert into t values (14);
rollback;
;
do $$ begin raise notice 'commit; %', 1; end $$ \; select ';';
create function two() returns int begin atomic select 1; select case when true then 2 end; end;
select two();

-- Deferred constraints are checked where a commit would.
begin; insert into child values (20); insert into t values (20); commit;
begin; insert into child values (21); commit;
alter table child add column more int;
begin; insert into child values (22); insert into t values (22); commit;

-- What lasts for a block, and what for a connection.
begin; set local work_mem = '9MB'; set local time zone 'Asia/Tokyo'; set local app.x = 1; show work_mem; commit;
show work_mem;
show time zone;
begin; set work_mem = '8MB'; rollback;
show work_mem;
begin; declare c cursor for table t; fetch c; commit;
fetch c;
declare held cursor with hold for select 1;
fetch held;
prepare gone as select 1;
discard all;
execute gone;
prepare kept as select 1;

copy t from stdin;
30
31
\.
copy t from stdin;
32
x
\.
create view v as select 1 as n;
copy v from stdin;
1
\.
copy (select n from t order by n) to stdout;
\d t
set search_path = nowhere;
