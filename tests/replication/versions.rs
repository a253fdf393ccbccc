//! Which version of the protocol is spoken, and what a follower refuses in the later one.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::Path;

use pinslot::{BytesMap, CollectionOptions};

use crate::relay::{CATALOG, CATALOG_REACHED, CLEAR, CUT, Frame, OFFER, Relay};
use crate::support::*;

const ERROR: u8 = 255;

/// The type and the payload of the leader's first frame.
fn ask(primary: &Primary, version: u8) -> (u8, Vec<u8>) {
    let (mut stream, mut header) = (TcpStream::connect(primary.address()).unwrap(), [0; 5]);
    stream.write_all(&[1, 3, 0, 0, 0, 0, version, 0]).unwrap();
    stream.read_exact(&mut header).unwrap();
    let mut payload = vec![0; u32::from_le_bytes(*header.last_chunk().unwrap()) as usize];
    stream.read_exact(&mut payload).unwrap();
    (header[0], payload)
}

fn format_of(store: impl AsRef<Path>) -> u8 {
    std::fs::read(store.as_ref().join("manifest.a")).unwrap()[8]
}

#[test]
fn a_leader_in_format_2_offers_129_and_turns_the_first_release_away() {
    let primary = Primary::new();
    primary.numbers().clear().unwrap();
    for version in [129, 255] {
        let (kind, offer) = ask(&primary, version);
        assert_eq!((kind, offer[8]), (OFFER, 129));
    }
    let (kind, text) = ask(&primary, 128);
    let text = String::from_utf8(text).unwrap();
    assert!(kind == ERROR && text.contains("format 2") && text.contains("upgrade the follower"));
}

#[test]
fn a_follower_moves_to_format_2_only_with_its_leader_and_resumes() {
    let (primary, there, mut random) = (Primary::new(), directory(), fastrand::Rng::with_seed(6));
    let follower = follow(&there, primary.address());
    (0..50).for_each(|_| churn(&primary.engine, &mut random));
    primary.engine.drop_collection("texts").unwrap();
    primary.assert_copied_to(&[&follower]);
    assert_eq!([&primary.directory, &there].map(format_of), [1, 1]);

    primary.numbers().clear().unwrap();
    (0..50).for_each(|_| churn(&primary.engine, &mut random));
    primary.assert_copied_to(&[&follower]);
    assert_eq!([&primary.directory, &there].map(format_of), [2, 2]);
    assert_eq!(follower.status().rescans, 1);
}

#[test]
fn version_128_carries_nothing_of_format_2() {
    let primary = Primary::new();
    primary.numbers().put(&1, &1).unwrap();
    for (kind, body) in [(CLEAR, vec![1, 0, 0, 0]), (CATALOG_REACHED, vec![])] {
        let there = directory();
        let mut relay = Relay::new(&there, primary.address());
        relay.pass_until(CUT);
        relay.send(&Frame { kind, body });
        assert!(relay.hang_up().contains("out of turn"));
    }

    primary.numbers().clear().unwrap();
    let there = directory();
    let mut relay = Relay::new(&there, primary.address());
    let mut offer = relay.receive();
    offer.body[0] = 128;
    relay.send(&offer);
    assert_eq!(relay.pass(), CATALOG);
    assert!(relay.hang_up().contains("catalog is malformed"));
    assert_eq!(format_of(&there), 1);
}

#[test]
fn a_follower_refuses_names_that_no_store_could_have() {
    let (primary, there) = (Primary::new(), directory());
    primary.numbers().clear().unwrap();
    primary.engine.bytes_map("letters").unwrap().put(b"key", b"value").unwrap();
    primary.assert_copied_to(&[&follow(&there, primary.address())]);
    let text = |name: &str| [&(name.len() as u32).to_le_bytes(), name.as_bytes()].concat();
    for name in ["numbers", "", &"n".repeat(256), "\0pinslot:position"] {
        let mut relay = Relay::new(&there, primary.address());
        let catalog = relay.pass_until(CATALOG);
        relay.send(&catalog.replace(&text("letters"), &text(name)));
        while relay.pass() != CATALOG_REACHED {}
        assert!(relay.hang_up().contains("catalog is malformed"), "it took {name:?}");
        assert_same(&primary.engine, relay.follower.engine());
    }
}

#[test]
fn a_follower_refuses_writes_and_clears_that_no_leader_makes() {
    let (primary, there) = (Primary::new(), directory());
    let files: BytesMap =
        primary.engine.collection("files", CollectionOptions::default().expiring()).unwrap();
    files.put(b"key", b"value").unwrap();
    primary.assert_copied_to(&[&follow(&there, primary.address())]);

    let put = |stored: &[u8]| {
        [&[1, 0, 0, 0, 1, 0][..], &(stored.len() as u32).to_le_bytes(), b"k", stored].concat()
    };
    for (cleared, writes, reason) in [
        (&[][..], put(&vec![0; (16 << 20) + 8]), "a deadline of zero"),
        (&[], put(&[1; 7]), "a value of collection"),
        (&[1], put(&[1; 8]), "out of turn"),
        (&[1, 1], vec![], "out of turn"),
        (&[2], vec![], "unknown collection"),
    ] {
        let mut relay = Relay::new(&there, primary.address());
        let mut cut = relay.pass_until(CUT);
        cleared.iter().for_each(|&id| relay.send(&Frame { kind: CLEAR, body: vec![id, 0, 0, 0] }));
        cut.body.extend(writes);
        relay.send(&cut);
        let error = relay.hang_up();
        assert!(error.contains(reason), "{error}");
        assert_same(&primary.engine, relay.follower.engine());
    }
}
