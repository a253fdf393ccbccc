//! armdb's protocol, against frames that are written out here by hand. The real crate has its turn
//! in `tests/armdb`.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use pinslot::replication::{Follower, FollowerState, Leader, Options};
use pinslot::{CollectionOptions, Engine, Error, FixedMap, Unordered};

use crate::support::*;

const FREE: u32 = 0;
const OCCUPIED: u32 = 1;
const DELETED: u32 = 2;
const LAST_VERSION: u32 = (1 << 30) - 1;

type Pairs = FixedMap<[u8; 1], [u8; 1]>;

fn options() -> Options {
    Options::default().armdb("pairs")
}

struct Peer(TcpStream);

impl Peer {
    fn send(&mut self, kind: u8, payload: &[u8]) {
        self.0
            .write_all(&[&[kind][..], &(payload.len() as u32).to_le_bytes(), payload].concat())
            .unwrap();
    }

    fn receive(&mut self) -> (u8, Vec<u8>) {
        let mut header = [0; 5];
        self.0.set_read_timeout(Some(PATIENCE)).unwrap();
        self.0.read_exact(&mut header).unwrap();
        let mut payload = vec![0; u32::from_le_bytes(*header.last_chunk().unwrap()) as usize];
        self.0.read_exact(&mut payload).unwrap();
        if header[0] == 6 { self.receive() } else { (header[0], payload) }
    }

    /// As the leader of one shard of 1-byte keys and values.
    fn accept(listener: &TcpListener) -> Self {
        let mut peer = Self(listener.accept().unwrap().0);
        assert_eq!(peer.receive(), (1, vec![0, 2, 0]));
        peer.send(2, &[1, 1, 0, 1, 0, 16, 0, 100, 0, 0, 0, 0]);
        peer
    }

    /// Each entry is a slot, a version, a status, and the key and value that the status calls for.
    fn ship(&mut self, entries: &[(u32, u32, u32, &[u8])]) {
        let mut payload = [&[0][..], &(entries.len() as u32).to_le_bytes()].concat();
        for (slot, version, status, bytes) in entries {
            payload.extend(
                [&slot.to_le_bytes(), &(version << 2 | status).to_le_bytes(), *bytes].concat(),
            );
        }
        self.send(3, &payload);
        let (kind, ack) = self.receive();
        assert_eq!((kind, ack.len()), (5, 13));
    }

    fn end_scan(&mut self) {
        self.send(4, &[0; 9]);
        self.ship(&[]);
    }

    /// As a follower: takes a batch, and says how many entries it has applied in all.
    fn take(&mut self, applied: u64) -> Vec<u8> {
        let (kind, payload) = self.receive();
        assert_eq!(kind, 3);
        self.send(5, &[&[0][..], &applied.to_le_bytes(), &[0; 4]].concat());
        payload
    }
}

fn pairs(follower: &Follower) -> String {
    let map: Pairs = follower.engine().fixed_map("pairs").unwrap();
    let mut pairs: Vec<_> = map.iter().map(Result::unwrap).map(|([k], [v])| [k, v, b' ']).collect();
    pairs.sort();
    String::from_utf8(pairs.concat()).unwrap()
}

fn scripted(test: impl FnOnce(&TcpListener, &Follower)) {
    let (listener, there) = (TcpListener::bind(ANY_PORT).unwrap(), directory());
    test(&listener, &follow_with(&there, listener.local_addr().unwrap(), options()));
}

#[test]
fn versions_wrap_and_older_ones_are_skipped() {
    scripted(|listener, follower| {
        let mut leader = Peer::accept(listener);
        leader.ship(&[
            (0, LAST_VERSION - 1, OCCUPIED, b"a1"),
            (u32::MAX, LAST_VERSION, OCCUPIED, b"b1"),
        ]);
        leader.end_scan();
        leader.ship(&[
            (0, LAST_VERSION, OCCUPIED, b"a2"),
            (0, 0, OCCUPIED, b"a3"),
            (0, 1, OCCUPIED, b"a4"),
        ]);
        leader.ship(&[(0, LAST_VERSION, OCCUPIED, b"a5"), (0, 1 + (1 << 29), DELETED, b"a")]);
        assert_eq!(pairs(follower), "a4 b1 ");
        leader.ship(&[(u32::MAX, 0, DELETED, b"b"), (0, 1 << 29, OCCUPIED, b"a6")]);
        assert_eq!(pairs(follower), "a6 ");
        leader.ship(&[(0, 1 << 29, FREE, b"")]);
        assert_eq!(pairs(follower), "");
    });
}

#[test]
fn a_reused_slot_leaves_no_key_behind() {
    scripted(|listener, follower| {
        let mut leader = Peer::accept(listener);
        leader.ship(&[(0, 1, OCCUPIED, b"a1"), (1, 1, OCCUPIED, b"b1"), (2, 1, OCCUPIED, b"c1")]);
        leader.end_scan();
        leader.ship(&[(0, 3, OCCUPIED, b"d1")]);
        assert_eq!(pairs(follower), "b1 c1 d1 ");
        drop(leader);

        let mut leader = Peer::accept(listener);
        leader.ship(&[(0, 3, OCCUPIED, b"d1"), (1, 4, DELETED, b"x"), (2, 3, OCCUPIED, b"e1")]);
        leader.end_scan();
        assert_eq!(pairs(follower), "d1 e1 ");
    });
}

#[test]
fn a_key_that_moved_during_the_scan_survives_the_replay() {
    scripted(|listener, follower| {
        let mut leader = Peer::accept(listener);
        leader.ship(&[(9, 1, OCCUPIED, b"k2")]);
        leader.end_scan();
        leader.ship(&[(5, 1, OCCUPIED, b"k1"), (5, 2, DELETED, b"k"), (9, 1, OCCUPIED, b"k2")]);
        assert_eq!(pairs(follower), "k2 ");
    });
}

#[test]
fn a_scan_that_is_cut_short_deletes_nothing() {
    scripted(|listener, follower| {
        let mut leader = Peer::accept(listener);
        leader.ship(&[(0, 1, OCCUPIED, b"a1"), (1, 1, OCCUPIED, b"b1")]);
        leader.end_scan();
        drop(leader);

        let mut leader = Peer::accept(listener);
        leader.ship(&[(0, 1, OCCUPIED, b"a1")]);
        leader.send(4, &[0, 2, 0, 0, 0, 0, 0, 0, 0]);
        await_error(follower, "in the middle of its scan");
        assert_eq!(pairs(follower), "a1 b1 ");
    });
}

#[test]
fn a_malformed_batch_changes_nothing() {
    scripted(|listener, follower| {
        let good = [0, 0, 0, 0, 5, 0, 0, 0, b'z', b'9'];
        for (count, tail) in
            [(2, &[][..]), (255, &[0; 7]), (2, &[1, 0, 0, 0, 7, 0, 0, 0, 0, 0]), (1, &[0])]
        {
            let mut leader = Peer::accept(listener);
            leader.end_scan();
            leader.send(3, &[&[0, count, 0, 0, 0][..], &good, tail].concat());
            assert!(matches!(leader.0.read(&mut [0]), Ok(0) | Err(_)));
            assert_eq!(pairs(follower), "");
        }
    });
}

#[test]
fn the_leader_sends_armdbs_bytes_and_notices_an_entry_that_is_skipped() {
    let here = directory();
    let engine = Engine::open(&here, config(1)).unwrap();
    let map: Pairs = engine.fixed_map("pairs").unwrap();
    map.put(b"a", b"1").unwrap();
    let leader = Leader::start(&engine, ANY_PORT, options()).unwrap();
    let mut follower = Peer(TcpStream::connect(leader.address()).unwrap());
    follower.send(1, &[0, 2, 1]);
    assert_eq!(follower.receive(), (2, vec![1, 1, 0, 1, 0, 16, 0, 0, 32, 0, 0, 0]));
    assert_eq!(follower.take(70), [0, 0, 0, 0, 0]);
    assert_eq!(follower.take(71), [0, 1, 0, 0, 0, 0, 0, 0, 0, 5, 0, 0, 0, b'a', b'1']);
    assert_eq!(follower.receive(), (4, vec![0, 1, 0, 0, 0, 0, 0, 0, 0]));
    map.delete(b"a").unwrap();
    assert_eq!(follower.take(72), [0, 1, 0, 0, 0, 0, 0, 0, 0, 10, 0, 0, 0, b'a']);

    map.put(b"b", b"2").unwrap();
    follower.take(72);
    let forced = follower.take(72);
    assert!(forced[5..35].chunks(10).all(|entry| entry.ends_with(b"b2")), "{forced:?}");
}

#[test]
fn one_engine_follows_another_through_armdbs_protocol() {
    let (primary, there) = (Primary::new(), directory());
    let (numbers, options) = (primary.numbers(), Options::default().armdb("numbers"));
    let leader = Leader::start(&primary.engine, ANY_PORT, options.clone()).unwrap();
    let store = Engine::open(&there, config(2)).unwrap();
    store.fixed_map::<u64, u64>("numbers").unwrap();
    drop(store);
    for round in 0..2 {
        numbers.put_many((0..3000).map(|key| (key + round * 1000, round))).unwrap();
        (0..50).for_each(|key| numbers.delete(&(key * 7 + round)).unwrap());
        primary.engine.shrink().unwrap();
        let follower = follow_with(&there, leader.address(), options.clone());
        follower.wait_until_streaming(PATIENCE).unwrap();
        numbers.delete(&2000).unwrap();
        leader.wait_for_followers(1, PATIENCE).unwrap();
        assert_same(&primary.engine, follower.engine());
    }
}

#[test]
fn what_armdb_cannot_hold_or_feed_is_refused() {
    let (primary, there) = (Primary::new(), directory());
    let start = || Leader::start(&primary.engine, ANY_PORT, options());
    assert!(matches!(start(), Err(Error::NoSuchCollection(_))));
    primary.engine.bytes_map("pairs").unwrap();
    assert!(matches!(start(), Err(Error::Invalid(_))));

    let follower = follow_with(&there, primary.address(), options());
    await_error(&follower, "speaks pinslot's protocol, and not protocol version");
    assert_eq!(follower.status().state, FollowerState::Connecting);
    drop(follower);
    let own: Pairs = Engine::open(&there, config(1)).unwrap().fixed_map("pairs").unwrap();
    own.put(b"a", b"1").unwrap();
    drop(own);
    let follower = follow_with(&there, primary.address(), options());
    assert!(matches!(follower.wait_until_streaming(PATIENCE), Err(Error::Unrelated(_))));
    assert_eq!(pairs(&follower), "a1 ");
}

#[test]
fn neither_side_takes_an_expiring_collection() {
    let (primary, there) = (Primary::new(), directory());
    let create = |engine: &Engine| {
        let expiring = CollectionOptions::default().expiring();
        engine.collection::<u64, u64, Unordered>("pairs", expiring).map(drop).unwrap();
    };
    create(&primary.engine);
    let start = || Leader::start(&primary.engine, ANY_PORT, options());
    assert!(matches!(start(), Err(Error::Invalid(text)) if text.contains("no expiry")));

    // These values are as wide as the follower's are with their deadlines.
    primary.engine.drop_collection("pairs").unwrap();
    primary.engine.fixed_map::<u64, u128>("pairs").unwrap().put(&1, &1).unwrap();
    create(&Engine::open(&there, config(2)).unwrap());
    let leader = start().unwrap();
    let outcome = follow_with(&there, leader.address(), options()).wait_until_streaming(PATIENCE);
    assert!(matches!(outcome, Err(Error::WrongType { .. })), "{outcome:?}");
}

#[test]
fn a_follower_converges_after_a_clear_and_after_a_replace() {
    let (primary, there) = (Primary::with(config(2), Options::default()), directory());
    let open = |name| primary.engine.fixed_map::<[u8; 1], [u8; 1]>(name).unwrap();
    let (old, new) = (open("pairs"), open("next"));
    old.put_many((b'a'..=b'z').map(|key| ([key], *b"1"))).unwrap();
    new.put(b"n", b"3").unwrap();
    let leader = Leader::start(&primary.engine, ANY_PORT, options()).unwrap();
    let follower = follow_with(&there, leader.address(), options());
    follower.wait_until_streaming(PATIENCE).unwrap();

    old.clear().unwrap();
    old.put(b"k", b"2").unwrap();
    leader.wait_for_followers(1, PATIENCE).unwrap();
    assert_eq!(pairs(&follower), "k2 ");
    primary.engine.replace_collection("next", "pairs").unwrap();
    leader.wait_for_followers(1, PATIENCE).unwrap();
    assert_eq!(pairs(&follower), "n3 ");
}
