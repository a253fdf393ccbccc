//! What a random program can do. Keys and values are numbers here; each kind of collection has its
//! own way to turn them into real ones.

use std::ops::{Bound, Range};
use std::time::Duration;

use pinslot::{Config, Durability, IoBackend, SyncMethod};
use proptest::collection::vec;
use proptest::option::{of, weighted};
use proptest::prelude::{Just, Strategy, prop_oneof};
use proptest::sample::select;

use crate::support::backends;

pub const SUBJECTS: usize = 4;

#[derive(Clone, Debug)]
pub struct Settings {
    backend: IoBackend,
    durability: Durability,
    sync_method: SyncMethod,
    memory_budget: Option<u64>,
    journal_bytes: Option<u64>,
    ring_depth: u32,
    direct_io: bool,
}

impl Settings {
    pub fn config(&self) -> Config {
        let config = Config::default()
            .io_backend(self.backend)
            .durability(self.durability)
            .sync_method(self.sync_method)
            .ring_depth(self.ring_depth)
            .direct_io(self.direct_io)
            .snapshot_bytes_max(1 << 30);
        let config = self.memory_budget.into_iter().fold(config, Config::memory_budget);
        self.journal_bytes.into_iter().fold(config, Config::journal_bytes)
    }
}

#[derive(Clone, Debug)]
pub enum Step {
    Write(usize, Write),
    /// Through the open snapshot of this number, or live if there is none.
    Read(usize, usize, Read),
    Commit(Vec<(usize, Clause)>),
    /// Transactions, each with whether it ends in `Ok`. The flag makes the call async.
    Transact(Vec<(Vec<(usize, Access)>, bool)>, bool),
    Snapshot,
    Release(usize),
    Shrink,
    Flush,
    Recreate(usize),
    Rename(usize),
    /// Fills a new collection by this write, and has it take the subject's place.
    Replace(usize, Write),
    /// Installs a hook or, if there is one, checks what it has heard.
    Hook(usize),
    Clock(Motion),
    /// To a store of so many shards.
    Backup(usize),
    Reopen(Settings),
}

#[derive(Clone, Copy, Debug)]
pub enum Motion {
    Advance(Duration),
    StepForward(Duration),
    StepBack(Duration),
}

/// A write to one key. Where entries cannot expire, it leaves out the time.
#[derive(Clone, Copy, Debug)]
pub enum Change {
    /// `put`, or `delete`.
    Set(Option<u64>),
    PutFor(u64, Duration),
    SetTimeLeft(Duration),
}

#[derive(Clone, Debug)]
pub enum Write {
    Change(u64, Change),
    /// `swap`, or `take`.
    Exchange(u64, Option<u64>),
    Insert(u64, u64),
    Update(u64, Option<u64>),
    CompareAndSwap(u64, Guess, Option<u64>),
    PutMany(Range<u64>, u64),
    /// A batch, in which the keys' times go round those given.
    PutManyFor(Range<u64>, u64, Vec<Duration>),
    /// A `delete` for each, all at once.
    DeleteEach(Range<u64>),
    DeleteMany(Range<u64>),
    DeleteRange((Bound<u64>, Bound<u64>)),
    Clear,
}

/// What a key is expected to hold.
#[derive(Clone, Debug)]
pub enum Guess {
    Right,
    Blind(Option<u64>),
}

#[derive(Clone, Debug)]
pub enum Clause {
    Set(u64, Option<u64>),
    PutFor(u64, u64, Duration),
    Require(u64, Guess),
}

/// What a transaction does.
#[derive(Clone, Debug)]
pub enum Access {
    Change(u64, Change),
    Get(u64),
    /// As in [`Read::Scan`], for at most so many entries.
    Scan((Bound<u64>, Bound<u64>), u64, u32),
}

#[derive(Clone, Debug)]
pub enum Read {
    Get(u64),
    GetMany(Vec<u64>),
    Everything,
    /// Each bit of the number in turn says which end to take from.
    Scan((Bound<u64>, Bound<u64>), u64),
}

fn settings() -> impl Strategy<Value = Settings> {
    let durability = prop_oneof![
        3 => Just(Durability::Sync),
        3 => Just(Durability::batched()),
        1 => Just(Durability::SyncEach),
    ];
    let io = (
        select(backends()),
        select(&[SyncMethod::Fdatasync, SyncMethod::Dsync][..]),
        select(&[2, 256][..]),
        proptest::bool::weighted(0.8),
    );
    let sizes = (of(select(&[1, 2 << 20][..])), of(select(&[16 << 10, 256 << 10][..])));
    (durability, io, sizes).prop_map(|(durability, io, (memory_budget, journal_bytes))| {
        let (backend, sync_method, ring_depth, direct_io) = io;
        Settings {
            backend,
            durability,
            sync_method,
            memory_budget,
            journal_bytes,
            ring_depth,
            direct_io,
        }
    })
}

/// Often one of a few, so that steps meet.
fn key() -> impl Strategy<Value = u64> {
    prop_oneof![0..6u64, 0..1000u64]
}

fn keys() -> impl Strategy<Value = Range<u64>> {
    (key(), 0..500u64).prop_map(|(first, count)| first..first + count)
}

fn value() -> impl Strategy<Value = u64> {
    prop_oneof![0..4u64, 0..1000u64]
}

fn value_or_none() -> impl Strategy<Value = Option<u64>> {
    weighted(0.7, value())
}

/// Whole seconds often, so that the clock stops on deadlines, and just short of them.
fn span() -> impl Strategy<Value = Duration> {
    prop_oneof![
        4 => (1..4u64).prop_map(Duration::from_secs),
        1 => select(&[0, 1, 999_999_999][..]).prop_map(Duration::from_nanos),
    ]
}

fn time_left() -> impl Strategy<Value = Duration> {
    prop_oneof![6 => span(), 3 => (4..30u64).prop_map(Duration::from_secs), 1 => Just(Duration::MAX)]
}

fn motion() -> impl Strategy<Value = Motion> {
    prop_oneof![
        5 => span().prop_map(Motion::Advance),
        1 => span().prop_map(Motion::StepForward),
        2 => (1..20u64).prop_map(Duration::from_secs).prop_map(Motion::StepBack),
    ]
}

fn change() -> impl Strategy<Value = Change> {
    prop_oneof![
        4 => value_or_none().prop_map(Change::Set),
        3 => (value(), time_left()).prop_map(|(new, left)| Change::PutFor(new, left)),
        2 => time_left().prop_map(Change::SetTimeLeft),
    ]
}

fn guess() -> impl Strategy<Value = Guess> {
    prop_oneof![3 => Just(Guess::Right), 1 => value_or_none().prop_map(Guess::Blind)]
}

fn put_many_for() -> impl Strategy<Value = Write> {
    (keys(), value(), vec(time_left(), 1..5))
        .prop_map(|(keys, first, times)| Write::PutManyFor(keys, first, times))
}

fn write() -> impl Strategy<Value = Write> {
    prop_oneof![
        7 => (key(), change()).prop_map(|(key, change)| Write::Change(key, change)),
        2 => (key(), value_or_none()).prop_map(|(key, new)| Write::Exchange(key, new)),
        1 => (key(), value()).prop_map(|(key, new)| Write::Insert(key, new)),
        1 => (key(), value_or_none()).prop_map(|(key, new)| Write::Update(key, new)),
        2 => (key(), guess(), value_or_none())
            .prop_map(|(key, guess, new)| Write::CompareAndSwap(key, guess, new)),
        2 => (keys(), value()).prop_map(|(keys, first)| Write::PutMany(keys, first)),
        2 => put_many_for(),
        1 => keys().prop_map(Write::DeleteEach),
        1 => keys().prop_map(Write::DeleteMany),
        1 => scan().prop_map(|(bounds, _)| Write::DeleteRange(bounds)),
        1 => Just(Write::Clear),
    ]
}

fn scan() -> impl Strategy<Value = ((Bound<u64>, Bound<u64>), u64)> {
    let bound = || {
        prop_oneof![
            Just(Bound::Unbounded),
            key().prop_map(Bound::Included),
            key().prop_map(Bound::Excluded)
        ]
    };
    ((bound(), bound()), prop_oneof![Just(0), Just(u64::MAX), 0..u64::MAX])
}

fn transaction() -> impl Strategy<Value = (Vec<(usize, Access)>, bool)> {
    let access = prop_oneof![
        6 => (key(), change()).prop_map(|(key, change)| Access::Change(key, change)),
        3 => key().prop_map(Access::Get),
        2 => (scan(), select(&[1, 4, 100][..]))
            .prop_map(|((bounds, ends), count)| Access::Scan(bounds, ends, count)),
    ];
    (vec((0..SUBJECTS, access), 0..12), proptest::bool::weighted(0.8))
}

fn read() -> impl Strategy<Value = Read> {
    prop_oneof![
        3 => key().prop_map(Read::Get),
        2 => vec(key(), 0..40).prop_map(Read::GetMany),
        1 => Just(Read::Everything),
        4 => scan().prop_map(|(bounds, ends)| Read::Scan(bounds, ends)),
    ]
}

fn step() -> impl Strategy<Value = Step> {
    let clause = prop_oneof![
        3 => (key(), value_or_none()).prop_map(|(key, new)| Clause::Set(key, new)),
        2 => (key(), value(), time_left())
            .prop_map(|(key, new, left)| Clause::PutFor(key, new, left)),
        2 => (key(), guess()).prop_map(|(key, guess)| Clause::Require(key, guess)),
    ];
    prop_oneof![
        70 => (0..SUBJECTS, write()).prop_map(|(subject, write)| Step::Write(subject, write)),
        30 => (0..SUBJECTS, 0..4usize, read())
            .prop_map(|(subject, snapshot, read)| Step::Read(subject, snapshot, read)),
        12 => vec((0..SUBJECTS, clause), 0..16).prop_map(Step::Commit),
        10 => (vec(transaction(), 1..5), proptest::bool::ANY)
            .prop_map(|(transactions, is_async)| Step::Transact(transactions, is_async)),
        4 => Just(Step::Snapshot),
        2 => (0..3usize).prop_map(Step::Release),
        2 => Just(Step::Shrink),
        1 => Just(Step::Flush),
        1 => (0..SUBJECTS).prop_map(Step::Recreate),
        1 => (0..SUBJECTS).prop_map(Step::Rename),
        1 => (0..SUBJECTS, put_many_for()).prop_map(|(subject, fill)| Step::Replace(subject, fill)),
        6 => (0..SUBJECTS).prop_map(Step::Hook),
        14 => motion().prop_map(Step::Clock),
        1 => (1..=3usize).prop_map(Step::Backup),
        2 => settings().prop_map(Step::Reopen),
    ]
}

#[derive(Clone, Debug)]
pub struct Program {
    pub shards: usize,
    /// Which subjects' entries can expire.
    pub expiring: [bool; SUBJECTS],
    pub settings: Settings,
    pub steps: Vec<Step>,
}

/// One in which each subject is expiring with this probability.
pub fn any(expiring: f64) -> impl Strategy<Value = Program> {
    let expiring = [proptest::bool::weighted(expiring); SUBJECTS];
    (1..=3usize, expiring, settings(), vec(step(), 0..280)).prop_map(
        |(shards, expiring, settings, steps)| Program { shards, expiring, settings, steps },
    )
}
