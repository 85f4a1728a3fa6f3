//! The blocking client, as programs without async use it, and as async ones should not.

use std::io::{BufRead, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::{Duration, Instant};

use cluster_tests::{Cluster, PATIENCE};
use freshbound_client::blocking::{Cache, Client, Loader};
use freshbound_client::{
    ByteRange, Effect, Error, Event, FakeClock, IndexDefinition, LoadError, Mutation, Query, Refusal, Slice,
    SpaceOptions, SpaceSource, Span, Term, Tier, tag,
};
use futures_util::FutureExt;
use tokio::runtime::Builder;

const HOUR: Duration = Duration::from_secs(3600);

fn connect(cluster: &Cluster) -> Client {
    Client::builder().timeout(PATIENCE).connect(cluster.addresses()).unwrap()
}

/// No busy machine takes a proof past this bound, so what is cached is served.
fn lenient() -> SpaceOptions {
    SpaceOptions::default().max_staleness(HOUR)
}

fn until(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !holds() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(5));
    }
}

#[test]
fn the_blocking_client_serves_a_program_with_or_without_a_runtime() {
    let harness = Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
    let cluster = harness.block_on(Cluster::builder().nodes(1).set("disk.free_space_ratio", "0").start());
    let (client, other) = (connect(&cluster), connect(&cluster));

    keys_are_read_and_written_with_their_options(&client);
    a_near_cache_and_a_watch_follow_another_client(&client, &other);
    transactions_of_many_threads_lose_no_update(&client);
    queries_are_run_and_streamed(&client);
    objects_are_readers_and_writers(&client, cluster.directory().join("origin").to_str().unwrap());
    a_value_is_loaded_once_for_both_clients(&client, &other);
    a_loader_is_followed_on_whichever_thread_it_runs(&client, &other);
    an_update_keeps_its_intent_for_as_long_as_it_blocks(&client, &other);
    a_listener_may_call_the_cluster(&client);
    a_listener_does_not_wait_for_a_lease_that_its_own_thread_holds(&client, "leased", |_| {});
    a_listener_does_not_wait_for_a_lease_that_its_own_thread_holds(&client, "superseded", |cache| {
        cache.invalidate_all().unwrap();
    });
    a_listener_waits_for_the_lease_of_another_process(&client, &other);
    a_loader_may_nest_blocking_calls_in_a_runtime_of_its_own(&client);

    // A task's budget is 128 operations, and on this runtime nothing else runs while it blocks.
    let inside_a_task = async {
        let space = connect(&cluster).space("default");
        for count in 1..=200 {
            assert_eq!(space.increment("inside", 1).wait().unwrap().value, count);
        }
        let cache = Cache::builder().build(|key: u32| Ok::<_, Error>(key));
        assert_eq!(cache.get_all([1, 2]).unwrap().len(), 2);
    };
    Builder::new_current_thread().build().unwrap().block_on(inside_a_task);
    harness.block_on(async { tokio::spawn(async move { (client.spaces().unwrap(), drop(other)) }).await.unwrap() });

    let address = cluster.node(0).address();
    for wrong in [format!("tcp://{address}"), format!("{address},{address}")] {
        let error = Client::connect([wrong]).unwrap_err();
        assert!(error.to_string().ends_with("write it as HOST:PORT"), "{error}");
    }

    let Some(Err(error)) = freshbound_client::Client::connect(cluster.addresses()).now_or_never() else {
        panic!("the async client did not fail without a runtime")
    };
    assert!(error.to_string().contains("blocking::Client"), "{error}");
}

fn keys_are_read_and_written_with_their_options(client: &Client) {
    let space = client.ensure_space("keys", lenient()).unwrap();
    let first = space.put("ada", "admin").ttl(HOUR).if_absent().wait().unwrap();
    client.ensure_space("keys", SpaceOptions::default()).unwrap();
    let misfit = client.ensure_space("keys", SpaceOptions::default().source(SpaceSource::Loader)).unwrap_err();
    assert!(misfit.to_string().ends_with("is not a loader space"), "{misfit}");

    let entry = space.get("ada").strong().wait().unwrap();
    assert_eq!((entry.text(), entry.version()), (Some("admin"), Some(first.version)));
    assert!(entry.ttl().is_some_and(|ttl| ttl <= HOUR));
    space.put_json("ada", &[1, 2]).if_version(first.version).wait().unwrap();
    assert!(matches!(space.delete("ada").if_version(first.version).wait(), Err(Error::Conflict { .. })));
    assert_eq!(space.get("ada").wait().unwrap().json(), Ok(Some([1, 2])));

    space.put_record("grace", [("city", "Arlington"), ("knows/ada", "")]).wait().unwrap();
    space.set_fields("grace", [("knows/alan", "")]).wait().unwrap();
    space.delete_fields("grace", ["knows/ada"]).wait().unwrap();
    let known = space.get("grace").slice(Slice::prefix("knows/")).wait().unwrap();
    assert_eq!(known.fields().unwrap().into_iter().map(|field| &field.name).collect::<Vec<_>>(), ["knows/alan"]);

    let unmet = vec![Mutation::delete("ada"), Mutation::put("grace", "").if_absent()];
    assert!(matches!(space.mutate(unmet).wait(), Err(Error::Conflict { key, .. }) if key == "grace"));
    let written = space.mutate(vec![Mutation::increment("count", 2), Mutation::expire("nobody", HOUR)]).wait().unwrap();
    assert_eq!(written.effects, [Effect::Counter(2), Effect::Unchanged]);

    let keys: Vec<_> = space.scan(ByteRange::ALL).page_size(2).rows().map(|row| row.unwrap().key).collect();
    assert_eq!(keys, ["ada", "count", "grace"]);
    assert!(space.delete("ada").wait().unwrap().changed());
    let entries = space.get_many(["ada", "count"]).wait().unwrap();
    assert_eq!(entries.iter().map(|entry| entry.text()).collect::<Vec<_>>(), [None, Some("2")]);
}

fn a_near_cache_and_a_watch_follow_another_client(client: &Client, other: &Client) {
    let space = client.create_space("followed", lenient()).unwrap();
    until("the absence is cached", || space.get("key").wait().unwrap().tier() == Tier::Near);
    let mut watch = space.watch(ByteRange::ALL).unwrap();
    assert_eq!(watch.recv_timeout(Duration::from_millis(1)), Err(RecvTimeoutError::Timeout));

    other.space("followed").put("key", "new").wait().unwrap();
    assert!(matches!(watch.next(), Some(Ok(Event::Changed { key, .. })) if key == "key"));
    assert_eq!(space.get("key").wait().unwrap().text(), Some("new"));

    other.drop_space("followed").unwrap();
    assert!(matches!(watch.recv_timeout(PATIENCE), Ok(Err(Error::Refused(Refusal::NoSuchSpace(_))))));
    assert_eq!(watch.recv_timeout(PATIENCE), Err(RecvTimeoutError::Disconnected));
}

fn transactions_of_many_threads_lose_no_update(client: &Client) {
    let space = client.space("default");
    let add_one = || {
        client.transact(|transaction| {
            let sum: u32 = transaction.get(&space, "sum").wait()?.json()?.unwrap_or(0);
            transaction.put_json(&space, "sum", &(sum + 1)).wait()
        })
    };
    thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| (0..5).try_for_each(|_| add_one()).unwrap());
        }
    });

    let [kept, undone] = [(); 2].map(|()| client.begin().strong().wait().unwrap());
    kept.increment(&space, "sum", 100).wait().unwrap();
    undone.delete(&space, "sum").wait().unwrap();
    undone.rollback().unwrap();
    kept.commit().unwrap();
    assert_eq!(space.get("sum").wait().unwrap().text(), Some("120"));
}

fn queries_are_run_and_streamed(client: &Client) {
    let space = client.create_space("people", lenient()).unwrap();
    let people = [("ada", "36"), ("alan", "41"), ("grace", "85")];
    space.mutate(people.map(|(name, age)| Mutation::put_record(name, [("age", age)])).into()).wait().unwrap();
    for _ in 0..2 {
        let index = space.ensure_index(IndexDefinition::number("age", "age")).unwrap();
        assert_eq!((index.entries, index.definition.is_numeric()), (3, true));
    }
    assert_eq!(space.ensure_index(IndexDefinition::text("age", "age")), Err(Refusal::IndexExists("age".into()).into()));

    let older = Query::index("age", Span::range(40..)).sum(Term::field("age"));
    until("the result is cached", || {
        let result = space.query(&older).cache(true).wait().unwrap();
        assert_eq!(result.aggregate_as(), Some(126));
        result.tier() == Tier::Near
    });
    let mut rows = space.query(&Query::all()).stream().unwrap();
    assert_eq!(rows.by_ref().map(|row| row.unwrap().key).collect::<Vec<_>>(), people.map(|(name, _)| name));
    assert_eq!(rows.latest().count(), 3);
}

fn objects_are_readers_and_writers(client: &Client, origin: &str) {
    let files = client.create_object_space("files", origin, SpaceOptions::default()).unwrap();
    let mut writer = files.create("poem").unwrap();
    writer.write_all(b"one\ntwo\n").unwrap();
    writer.close().unwrap();

    let (mut reader, mut rest) = (files.open("poem").unwrap(), String::new());
    assert_eq!(reader.by_ref().lines().map(Result::unwrap).collect::<Vec<_>>(), ["one", "two"]);
    reader.seek(SeekFrom::End(-4)).unwrap();
    reader.read_to_string(&mut rest).unwrap();
    assert_eq!(rest, "two\n");
    assert_eq!(files.list("").map(|object| object.unwrap().size).collect::<Vec<_>>(), [8]);
}

fn a_value_is_loaded_once_for_both_clients(client: &Client, other: &Client) {
    let (loads, caller) = (Arc::new(AtomicU32::new(0)), thread::current().id());
    let [here, there] = [client, other].map(|client| {
        let loads = loads.clone();
        let load = move |key: u32| {
            assert_eq!(thread::current().id(), caller);
            if key == 0 { Err("no such key") } else { Ok(loads.fetch_add(1, SeqCst)) }
        };
        client.cache("loads").max_staleness(Duration::ZERO).patience(PATIENCE).build(load).unwrap()
    });
    assert_eq!([*here.get(&1).unwrap(), *there.get(&1).unwrap()], [0, 0]);
    here.invalidate(&1).unwrap();
    assert_eq!([*there.get(&1).unwrap(), *here.get(&1).unwrap()], [1, 1]);
    assert_eq!([*here.get_with(&2, || Ok(7)).unwrap(), *there.get(&2).unwrap()], [7, 7]);
    assert_eq!(here.get(&0).unwrap_err().loader_error(), Some(&"no such key"));
}

/// Key 1 is made from key 2, key 3 from itself, and key 4 panics. `get_all` loads them on other threads.
fn a_loader_is_followed_on_whichever_thread_it_runs(client: &Client, other: &Client) {
    static CACHE: OnceLock<Cache<u32, String, String>> = OnceLock::new();
    let space = client.create_space("words", lenient()).unwrap();
    let load = move |key: u32| {
        tag("all");
        match key {
            1 | 3 => CACHE.get().unwrap().get(&key.max(2)).map(|word| format!("{word}!")).map_err(|it| it.to_string()),
            4 => panic!("four"),
            _ => Ok(space.get("word").wait().unwrap().text().unwrap_or("none").to_owned()),
        }
    };
    let builder = client.cache("memoized").max_staleness(Duration::ZERO).patience(PATIENCE).lease_time(HOUR);
    let cache = CACHE.get_or_init(|| builder.memoize(load).unwrap());
    let tier = |key| cache.get_entry(&key).unwrap().tier;

    assert_eq!(*cache.get_all([1, 2]).unwrap()[&1], "none!");
    assert_eq!([tier(1), tier(2)], [Tier::Near; 2]);
    other.space("words").put("word", "hello").wait().unwrap();
    assert_eq!(*cache.get(&1).unwrap(), "hello!");
    other.space("words").put("word", "again").wait().unwrap();
    assert_eq!(*cache.get_all([2]).unwrap()[&2], "again");
    cache.invalidate_tag("all").unwrap();
    assert_eq!(tier(2), Tier::Origin);

    assert_eq!(cache.get_all([3]).unwrap_err().loader_error(), Some(&LoadError::<String>::Recursive.to_string()));
    assert_eq!(cache.get_all([4]).unwrap_err(), LoadError::Panicked("four".to_owned()));
}

fn an_update_keeps_its_intent_for_as_long_as_it_blocks(client: &Client, other: &Client) {
    let [writer, reader] = [client, other].map(|client| {
        let builder = client.cache::<u32, u32>("updated").max_staleness(Duration::ZERO).patience(PATIENCE);
        builder.intent_time(Duration::from_secs(3)).build_without_loader().unwrap()
    });
    let mut watch = other.space("updated").watch(ByteRange::ALL).unwrap();
    let read = |origin| *reader.get_with(&1, || Ok(origin)).unwrap();
    assert_eq!([read(1), read(2)], [1, 1]);

    // The intent's opening, and each renewal, is an invalidation.
    let write = || {
        let logged = [(); 4].map(|()| watch.recv_timeout(PATIENCE));
        assert!(logged.iter().all(|event| matches!(event, Ok(Ok(Event::Changed { .. })))), "{logged:?}");
        [read(3), read(4)]
    };
    assert_eq!(writer.update(&1, write), Ok([3, 4]));
    assert_eq!([read(5), read(6)], [5, 5]);
}

/// The end of a refresh in the background tells the listeners on the thread that serves the connections.
fn a_listener_may_call_the_cluster(client: &Client) {
    let (clock, space, (told, is_told)) = (FakeClock::default(), client.space("default"), mpsc::channel());
    let loader = Loader::new(|_: u32| Ok::<u32, Error>(0)).reload(|_, old| Ok(Arc::new(*old + 1)));
    let builder = Cache::builder().clock(clock.clone()).refresh_after_write(HOUR);
    let listener = move |_| drop(told.send(space.increment("removals", 1).wait().map(|counted| counted.value)));
    let cache = builder.on_removal(listener).build_with(loader);

    assert_eq!(*cache.get(&1).unwrap(), 0);
    clock.advance(2 * HOUR);
    assert_eq!(*cache.get(&1).unwrap(), 0);
    assert_eq!(is_told.recv_timeout(PATIENCE), Ok(Ok(1)));
    assert_eq!(*cache.get(&1).unwrap(), 1);
}

/// Each value that `get_all` lands evicts the last. It hands in 64 at a time, and meanwhile holds the other leases.
fn a_listener_does_not_wait_for_a_lease_that_its_own_thread_holds(
    client: &Client,
    name: &str,
    before_reading: fn(&Cache<u32, u32, Error>),
) {
    const KEYS: Range<u32> = 1..100;
    let own: &OnceLock<Cache<u32, u32, Error>> = Box::leak(Box::default());
    let (is_first, (told, is_told)) = (AtomicBool::new(true), mpsc::channel());
    let listener = move |_| {
        if is_first.swap(false, SeqCst) {
            before_reading(own.get().unwrap());
            told.send(Vec::from_iter(KEYS.map(|key| *own.get().unwrap().get(&key).unwrap()))).unwrap();
        }
    };
    let loader = Loader::none().bulk(|keys: Vec<u32>| Ok(keys.into_iter().map(|key| (key, key * 10))));
    let builder = client.cache(name).max_staleness(HOUR).patience(PATIENCE).lease_time(HOUR).max_entries(1);
    let cache = own.get_or_init(|| builder.on_removal(listener).build_with(loader).unwrap());
    cache.get(&0).unwrap();

    let all = thread::spawn(|| cache.get_all(KEYS).unwrap().len());
    assert_eq!(is_told.recv_timeout(PATIENCE), Ok(KEYS.map(|key| key * 10).collect()));
    assert_eq!(all.join().unwrap(), KEYS.len());
}

/// If it loaded for itself, its value could get ahead of the one that is being computed.
fn a_listener_waits_for_the_lease_of_another_process(client: &Client, other: &Client) {
    static CACHE: OnceLock<Cache<u32, u32, Error>> = OnceLock::new();
    let builder = |client: &Client| client.cache("awaited").max_staleness(HOUR).patience(PATIENCE).lease_time(HOUR);
    let (told, is_told) = mpsc::channel();
    let listener = move |_| told.send(*CACHE.get().unwrap().get(&1).unwrap()).unwrap();
    let cache = CACHE.get_or_init(|| builder(client).on_removal(listener).build(|_| Ok(0)).unwrap());
    cache.get(&0).unwrap();

    let elsewhere: Cache<u32, u32, Error> = builder(other).build(|_| Ok(0)).unwrap();
    let slow_load = || {
        thread::spawn(|| cache.invalidate(&0).unwrap());
        assert_eq!(is_told.recv_timeout(Duration::from_millis(300)), Err(RecvTimeoutError::Timeout));
        Ok(7)
    };
    assert_eq!(*elsewhere.get_with(&1, slow_load).unwrap(), 7);
    assert_eq!(is_told.recv_timeout(PATIENCE), Ok(7));
}

/// `get_all` runs the outer loader on a thread of the client's runtime, and the inner one runs where it is asked for.
fn a_loader_may_nest_blocking_calls_in_a_runtime_of_its_own(client: &Client) {
    let space = client.space("default");
    let inner = Cache::builder().build(move |by: i64| space.increment("nested", by).wait().map(|sum| sum.value));
    let outer = Cache::builder().build(move |by: i64| {
        Builder::new_current_thread().build().unwrap().block_on(async { inner.get(&by).map(|sum| *sum) })
    });
    assert_eq!(*outer.get_all([7]).unwrap()[&7], 7);
}
