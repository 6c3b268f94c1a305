"""Three drivers at work, each printing what it finds."""

import asyncio
import os

import asyncpg  # type: ignore
import psycopg  # type: ignore
import psycopg2  # type: ignore

URL = os.environ["DATABASE_URL"]

with psycopg2.connect(URL) as old, old.cursor() as cursor:
    cursor.execute("create table t (n int primary key, text text)")
    cursor.execute("insert into t values (%s, %s)", (1, "it's; commit"))
    large = old.lobject(0, "w", 7000)
    large.write(b"by the fast path")
    print(old.lobject(7000, "r").read())
    large.unlink()
old.cursor().execute("insert into t values (2)")
old.close()

with psycopg.connect(URL, autocommit=True, prepare_threshold=0) as one:
    with psycopg.connect(URL, autocommit=True, prepare_threshold=0) as two:
        one.execute("set application_name = 'one'; set app.who = 'one'", prepare=False)
        for n in range(10, 13):
            print(one.execute("select %s, current_setting('app.who')", [n]).fetchall())
            query = "insert into t values (%s, current_setting('application_name')) returning *"
            print(two.execute(query, [n]).fetchall())
    try:
        with one.transaction():
            one.execute("insert into t values (20)")
            one.execute("insert into t values (1)")
    except psycopg.errors.UniqueViolation as error:
        print(error.sqlstate, one.info.transaction_status)
    with one.transaction():
        one.cursor().executemany("insert into t values (%s)", [[n] for n in range(100, 300)])
        with one.cursor("named") as named:
            named.execute("select n from t order by n")
            print(named.fetchmany(3))
    with one.cursor().copy("copy t from stdin") as copy:
        copy.write_row((30, "é" * 100_000))
    print(one.execute("select sum(length(text)) from t").fetchall())


async def pooled():
    async with asyncpg.create_pool(URL, min_size=3, max_size=3, statement_cache_size=0) as pool:
        async def add(n):
            async with pool.acquire() as connection, connection.transaction():
                await connection.execute("insert into t values ($1)", n)
                return [row[0] async for row in connection.cursor("select $1::int", n)]
        print([await add(n) for n in range(40, 43)])
        print(await asyncio.gather(*[pool.fetchval("select $1::int", n) for n in range(20)]))

asyncio.run(pooled())
