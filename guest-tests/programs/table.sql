-- Fills a table of about 40 MiB in scattered order, and then changes rows all over it.
create table t(key integer primary key, value);
with recursive n(i) as (select 1 union all select i + 1 from n where i < 80000)
insert into t select i * 7919 % 80021, printf('%400d', i) from n;
with recursive n(i) as (select 1 union all select i + 1 from n where i < 80000)
replace into t select i * 104729 % 80021, printf('%400d', -i) from n;
select count(*) from t;
