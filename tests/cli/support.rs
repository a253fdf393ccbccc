//! A scratch folder to run the binary in, and a store with one collection of every sort.

use std::collections::BTreeMap;
use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant, SystemTime};

use pinslot::{
    BytesMap, Collection, CollectionOptions, Config, Engine, FixedTree, Key, Ordered, Value,
};
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// Clears the screen, sets the title, and reverses the text after it.
pub const HOSTILE: &str = "\x1b[2J\u{9d}0;title\x07\x7f\u{202e}";
pub const BALANCES: u64 = 5000;

#[derive(Debug, PartialEq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Order {
    pub cents: u32,
    pub count: u32,
}

pub struct Scratch(TempDir);

pub struct Ran {
    pub stdout: String,
    pub stderr: String,
}

impl Ran {
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.stdout).unwrap()
    }

    #[track_caller]
    pub fn complains(&self, words: &str) -> &Self {
        assert!(self.stderr.contains(words), "no {words:?} in: {}", self.stderr);
        self
    }
}

impl Scratch {
    pub fn new() -> Self {
        Self::at(tempfile::tempdir().unwrap())
    }

    pub fn at(directory: TempDir) -> Self {
        Self(directory)
    }

    /// With the sample store in `store`.
    pub fn with_store() -> Self {
        let scratch = Self::new();
        let engine = scratch.open("store");
        let balances = engine.fixed_map::<u64, i64>("balances").unwrap();
        balances.put_many((0..BALANCES).map(|key| (key, -(key as i64)))).unwrap();
        let by_customer = CollectionOptions::default().prefix_bits(32);
        let orders: FixedTree<(u32, i64), Order> =
            engine.collection("orders", by_customer).unwrap();
        for key in [(7, -1), (7, 2), (8, i64::MIN), (9, 0)] {
            orders.put(&key, &Order { cents: 0xabcd, count: key.0 }).unwrap();
        }
        let points = engine.fixed_map::<u128, [f32; 2]>("points").unwrap();
        points.put(&u128::MAX, &[0.1, f32::from_bits(0x7fc0_1234)]).unwrap();
        let notes = engine.bytes_tree("notes").unwrap();
        notes.put(b"greeting", "héllo \u{10a}\u{1f600}".as_bytes()).unwrap();
        notes.put(b"0x41", b"").unwrap();
        notes.put(b"large", &[0xfe; 100_000]).unwrap();
        engine.bytes_map(HOSTILE).unwrap().put(HOSTILE.as_bytes(), HOSTILE.as_bytes()).unwrap();
        engine.close().unwrap();
        scratch
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn open(&self, name: &str) -> Engine {
        Engine::open(self.path(name), Config::default().shards(2)).unwrap()
    }

    /// `line` is split at its spaces.
    pub fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_pinslot"));
        command.args(line.split(' ')).current_dir(&self.0);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    #[track_caller]
    pub fn run(&self, line: &str, status: i32) -> Ran {
        self.feed(line, "", status)
    }

    /// Also checks that nothing it prints could drive a terminal.
    #[track_caller]
    pub fn feed(&self, line: &str, input: impl AsRef<[u8]>, status: i32) -> Ran {
        let mut child = self.command(line).spawn().unwrap();
        // It may rightly stop reading.
        let _ = child.stdin.take().unwrap().write_all(input.as_ref());
        let output = child.wait_with_output().unwrap();
        let [stdout, stderr] =
            [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
        assert_eq!(output.status.code(), Some(status), "{line}: {stderr}");
        let is_raw = |it: char| it == '\u{202e}' || it.is_control() && !"\n\t".contains(it);
        assert!(!stdout.contains(is_raw) && !stderr.contains(is_raw), "{line} printed controls");
        Ran { stdout, stderr }
    }

    /// The lines of a store's export, in an order that does not depend on its shards.
    pub fn contents(&self, store: &str) -> Vec<String> {
        let export = self.run(&format!("export {store}"), 0).stdout;
        let mut lines: Vec<_> = export.lines().map(String::from).collect();
        lines.sort();
        lines
    }

    /// The keys that `scan store` lists with these arguments.
    #[track_caller]
    pub fn keys(&self, arguments: &str) -> Vec<String> {
        let listing = self.run(&format!("scan store {arguments}"), 0).stdout;
        listing.lines().map(|line| line.split('\t').next().unwrap().into()).collect()
    }

    /// Exports `store`, imports that, and has the library compare the two byte for byte.
    #[track_caller]
    pub fn copies_exactly(&self) {
        self.feed("import copy", self.run("export store", 0).stdout, 0);
        let [store, copy] = ["store", "copy"].map(|name| self.open(name));
        assert_eq!(store.collections().unwrap(), copy.collections().unwrap());
        for info in store.collections().unwrap() {
            let [original, copied] = [&store, &copy].map(|engine| {
                let stored: BytesMap = engine.untyped(&info).unwrap();
                let entries = stored.iter().map(Result::unwrap);
                BTreeMap::from_iter(entries.map(|(key, value)| (key.to_vec(), value.to_vec())))
            });
            assert!(original == copied, "{} differs", info.name);
        }
    }

    /// Changes the bytes of a file.
    pub fn edit(&self, name: &str, change: impl FnOnce(&mut Vec<u8>)) {
        let mut bytes = fs::read(self.path(name)).unwrap();
        change(&mut bytes);
        fs::write(self.path(name), bytes).unwrap();
    }
}

pub fn tree<K: Key + ?Sized, V: Value + ?Sized>(
    engine: &Engine,
    name: &str,
) -> Collection<K, V, Ordered> {
    engine.collection(name, CollectionOptions::default()).unwrap()
}

/// The time and the checksum of every file under `directory`.
pub fn fingerprint(directory: &Path) -> BTreeMap<PathBuf, (SystemTime, u32)> {
    let mut files = BTreeMap::new();
    for path in fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path()) {
        if path.is_dir() {
            files.extend(fingerprint(&path));
        }
        let checksum = crc32fast::hash(&fs::read(&path).unwrap_or_default());
        files.insert(path.clone(), (path.metadata().unwrap().modified().unwrap(), checksum));
    }
    files
}

/// Sends `SIGTERM` once `is_ready`, and returns what the child said as it died of it. `SIGINT`
/// takes the same path, but a test run in the background may have inherited an order to ignore it.
pub fn stop(child: Child, is_ready: impl Fn() -> bool) -> String {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !is_ready() && Instant::now() < deadline {
        std::thread::sleep(Duration::from_millis(5));
    }
    kill_process(Pid::from_child(&child), Signal::TERM).unwrap();
    let output = child.wait_with_output().unwrap();
    let signal = std::os::unix::process::ExitStatusExt::signal(&output.status);
    assert_eq!(signal, Some(libc::SIGTERM));
    String::from_utf8(output.stderr).unwrap()
}
