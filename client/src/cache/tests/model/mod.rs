//! Random calls on a cache with random options, compared after every step with a [naive model](naive): the answers,
//! what is asked of the origin, the contents, what the listener hears and the statistics.

mod naive;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;

use self::naive::{Model, Outcome, Purpose, Rules};
use super::origin::{Asked, PANIC_MESSAGE, Request};
use super::{Call, Fault, Fixture, Options, Origin, at_once, run_background_tasks};
use crate::flights::Turn;
use crate::{Cache, LoadError, RemovalCause};

const SEEDS: Range<u64> = 0..60;
const STEPS: usize = 400;

/// Few, so that calls often meet.
const KEYS: u64 = 6;
const TAGS: u8 = 3;

/// The things that the runs together must have come upon, or they prove too little.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    Removal(RemovalCause),
    SharedValue,
    SharedError,
    TakeOver,
    BackgroundRefresh,
}

struct Run {
    random: Rng,
    model: Model,
    calls: BTreeMap<u64, Call<'static, Outcome>>,
    loads: BTreeMap<u64, Request>,
    cache: Fixture,
    /// Numbers the callers and the values.
    serial: u64,
    events: BTreeSet<Event>,
    history: Vec<String>,
}

#[tokio::test]
async fn the_cache_does_what_a_naive_model_does() {
    let mut events = BTreeSet::new();
    for seed in SEEDS {
        let mut run = Run::new(seed);
        for _ in 0..STEPS {
            run.step();
            run.compare().await;
        }
        run.wind_up().await;
        events.append(&mut run.events);
    }
    let causes = [RemovalCause::Explicit, RemovalCause::Replaced, RemovalCause::Expired, RemovalCause::Size];
    let others = [Event::SharedValue, Event::SharedError, Event::TakeOver, Event::BackgroundRefresh];
    assert_eq!(events, causes.map(Event::Removal).into_iter().chain(others).collect());
}

fn random_rules(random: &mut Rng) -> Rules {
    let mut perhaps = |range: Range<u64>| random.bool().then(|| random.u64(range));
    let (max_weight, after_write, after_access) = (perhaps(0..8), perhaps(1..20), perhaps(1..12));
    let refresh_after = perhaps(1..6);
    let (is_weighed, has_own_lives) = (max_weight.is_some() && random.bool(), random.bool());
    Rules { max_weight, is_weighed, after_write, after_access, has_own_lives, refresh_after }
}

fn options(rules: Rules) -> Options {
    let mut options = match rules.max_weight {
        Some(limit) if rules.is_weighed => Cache::builder().max_weight(limit, move |_, value| rules.weight(*value)),
        Some(limit) => Cache::builder().max_entries(limit),
        None => Cache::builder(),
    };
    if let Some(seconds) = rules.after_write {
        options = options.expire_after_write(Duration::from_secs(seconds));
    }
    if let Some(seconds) = rules.after_access {
        options = options.expire_after_access(Duration::from_secs(seconds));
    }
    if let Some(seconds) = rules.refresh_after {
        options = options.refresh_after_write(Duration::from_secs(seconds));
    }
    options.expire_after(move |_, value| rules.own_life(*value).map(Duration::from_secs))
}

impl Run {
    fn new(seed: u64) -> Self {
        let mut random = Rng::with_seed(seed);
        let rules = random_rules(&mut random);
        Self {
            random,
            model: Model::new(rules),
            calls: BTreeMap::new(),
            loads: BTreeMap::new(),
            cache: Fixture::with_loader(options(rules), Origin::reloader),
            serial: 0,
            events: BTreeSet::new(),
            history: vec![format!("seed {seed}: {rules:?}")],
        }
    }

    fn step(&mut self) {
        self.serial += 1;
        let (key, tag) = (self.random.u64(..KEYS), self.random.bool().then(|| self.random.u8(..TAGS)));
        match self.random.u32(..100) {
            0..20 => self.call(key, Purpose::Get),
            20..26 => self.call(key, Purpose::GetWith),
            26..31 => self.call(key, Purpose::Refresh),
            31..36 => self.get_if_present(key),
            36..54 => self.finish_a_load(tag),
            54..61 => self.cancel_a_call(),
            61..69 => self.put(key, tag),
            69..78 => self.use_the_view(key),
            78..85 => self.invalidate(key),
            85..98 => self.advance(),
            _ => self.clean_up(),
        }
    }

    fn call(&mut self, key: u64, purpose: Purpose) {
        self.history.push(format!("caller {}: {purpose:?} {key}", self.serial));
        let (cache, own) = (self.cache.clone(), self.cache.origin.ask_for_one(Asked::Own(key)));
        let call = Call::new(async move {
            match purpose {
                Purpose::Get => cache.get(&key).await,
                Purpose::GetWith => cache.get_with(&key, own).await,
                Purpose::Refresh => cache.refresh(&key).await,
            }
        });
        self.calls.insert(self.serial, call);
        self.model.call(key, self.serial, purpose);
    }

    fn get_if_present(&mut self, key: u64) {
        self.history.push(format!("get_if_present {key}"));
        assert_eq!(at_once(self.cache.get_if_present(&key)), self.model.read(key).map(Arc::new));
        self.events.extend((!self.model.begun.is_empty()).then_some(Event::BackgroundRefresh));
    }

    fn finish_a_load(&mut self, tag: Option<u8>) {
        let Some(load) = self.random.choice(self.model.open_loads()) else { return };
        let request = self.loads.remove(&load).unwrap();
        let (outcome, event) = match self.random.u32(..8) {
            0 => {
                request.panic();
                (Err(LoadError::Panicked(PANIC_MESSAGE.to_owned())), Event::SharedError)
            }
            1 => {
                request.fail(Fault(self.serial));
                (Err(LoadError::Loader(Fault(self.serial).into())), Event::SharedError)
            }
            _ => {
                request.give_tagged(self.serial, tag);
                (Ok(self.serial.into()), Event::SharedValue)
            }
        };
        self.history.push(format!("load {load} ends with {outcome:?}, tag {tag:?}"));
        self.model.finish(load, outcome, tag);
        self.events.extend((self.model.answered.len() > 1).then_some(event));
    }

    fn cancel_a_call(&mut self) {
        let Some(&caller) = self.random.choice(self.calls.keys()) else { return };
        self.history.push(format!("caller {caller} is dropped"));
        self.calls.remove(&caller);
        self.model.cancel(caller);
        self.events.extend((!self.model.begun.is_empty()).then_some(Event::TakeOver));
    }

    fn put(&mut self, key: u64, tag: Option<u8>) {
        self.history.push(format!("put {key} = {}, tag {tag:?}", self.serial));
        at_once(self.cache.put_tagged(key, self.serial, tag.map(|tag| [tag]))).unwrap();
        self.model.put(key, self.serial, tag);
    }

    fn use_the_view(&mut self, key: u64) {
        let (old, value) = (self.model.peek(key), self.serial);
        let compute = |new: Option<u64>| {
            let change = |seen: Option<Arc<u64>>| {
                assert_eq!(seen.as_deref(), old.as_ref());
                if new == old { seen } else { new.map(Arc::new) }
            };
            ("compute", at_once(self.cache.compute(key, change)), new, new)
        };
        let (name, returned, expected, new) = match self.random.u32(..5) {
            0 => ("put_if_absent", at_once(self.cache.put_if_absent(key, value)), old, old.or(Some(value))),
            1 => ("replace", at_once(self.cache.replace(key, value)), old, old.and(Some(value))),
            2 => compute(Some(value)),
            3 => compute(old),
            _ => compute(None),
        };
        self.history.push(format!("{name} {key}: from {old:?} to {new:?}"));
        assert_eq!(returned, Ok(expected.map(Arc::new)));
        match new {
            _ if new == old => {}
            Some(value) => self.model.put(key, value, None),
            None => self.model.invalidate(|held| held == key),
        }
    }

    fn invalidate(&mut self, key: u64) {
        let (other, tag) = (self.random.u64(..KEYS), self.random.u8(..TAGS));
        let (what, result) = match self.random.u32(..10) {
            0 => {
                self.model.invalidate(|_| true);
                ("all".to_owned(), at_once(self.cache.invalidate_all()))
            }
            1..3 => {
                self.model.invalidate_tag(tag);
                (format!("tag {tag}"), at_once(self.cache.invalidate_tag([tag])))
            }
            3..5 => {
                self.model.invalidate(|held| held == key || held == other);
                (format!("{key} and {other}"), at_once(self.cache.invalidate_many([key, other])))
            }
            _ => {
                self.model.invalidate(|held| held == key);
                (key.to_string(), at_once(self.cache.invalidate(&key)))
            }
        };
        self.history.push(format!("invalidate {what}"));
        result.unwrap();
    }

    fn advance(&mut self) {
        let seconds = self.random.u64(1..4);
        self.history.push(format!("{seconds} s pass"));
        self.cache.clock.advance(Duration::from_secs(seconds));
        self.model.advance(seconds);
    }

    fn clean_up(&mut self) {
        self.history.push("clean_up".to_owned());
        self.cache.clean_up();
        self.hear_removals();
        assert_eq!(self.model.untold, BTreeSet::new());
        assert_eq!((self.cache.len(), self.cache.weight()), (self.model.contents().len() as u64, self.model.weight()));
    }

    /// Lets everything happen that can, and checks that it is what the model says.
    async fn compare(&mut self) {
        let mut answered = BTreeMap::new();
        self.poll_calls(&mut answered);
        run_background_tasks().await;
        // A waiter may have been polled before its load ended.
        self.poll_calls(&mut answered);
        assert_eq!(answered, std::mem::take(&mut self.model.answered));

        for (load, asked) in self.model.begun.drain(..) {
            self.loads.insert(load, self.cache.origin.expect(asked));
        }
        self.cache.origin.expect_nothing();
        self.loads.retain(|_, request| !request.is_cancelled());
        assert_eq!(self.loads.keys().copied().collect::<Vec<_>>(), self.model.open_loads());

        self.hear_removals();
        assert_eq!(self.model.untold.iter().find(|(.., cause)| *cause != RemovalCause::Expired), None);
        assert!(!self.model.is_over_its_limit());
        assert_eq!(self.cache.contents(), self.model.contents());
        (0..KEYS).for_each(|key| assert_eq!(self.cache.contains(&key), self.model.peek(key).is_some()));
        assert_eq!(self.cache.statistics(), self.model.statistics);
    }

    fn poll_calls(&mut self, answered: &mut BTreeMap<u64, Outcome>) {
        self.calls.retain(|caller, call| call.poll().map(|outcome| answered.insert(*caller, outcome)).is_none());
    }

    fn hear_removals(&mut self) {
        for removed in self.cache.take_removals() {
            self.events.insert(Event::Removal(removed.2));
            self.model.hear(removed);
        }
    }

    /// Ends every load and empties the cache, after which nothing may be left in it or untold.
    async fn wind_up(&mut self) {
        while !self.loads.is_empty() {
            self.serial += 1;
            self.finish_a_load(None);
            self.compare().await;
        }
        assert!(self.calls.is_empty());
        assert!((0..KEYS).all(|key| matches!(self.cache.inner.flights.take_turn(key), Turn::Lead(_))));
        assert_eq!(Arc::strong_count(&self.cache.inner), 1, "a refresh has not ended");
        self.cache.inner.table.audit();

        at_once(self.cache.invalidate_all()).unwrap();
        self.model.invalidate(|_| true);
        self.clean_up();
    }
}

impl Drop for Run {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.history.join("\n"));
        }
    }
}
