//! `pinslot serve`, `follow` and `promote`.

use std::io::{BufRead, BufReader};
use std::process::{Command, Output};

use pinslot::{Engine, FixedMap};
use rustix::process::{Pid, Signal, kill_process};

use crate::authority::Authority;
use crate::child::{Process, pinslot};
use crate::proxy::Proxy;
use crate::support::*;

#[track_caller]
fn assert_exits(command: &mut Command, code: i32, text: &str) {
    let Output { status, stdout, stderr } = command.output().unwrap();
    let said = String::from_utf8([stdout, stderr].concat()).unwrap();
    assert!(status.code() == Some(code) && said.contains(text), "{status}: {said}");
}

fn filled() -> tempfile::TempDir {
    let here = directory();
    let pairs: FixedMap<[u8; 2], [u8; 1]> =
        Engine::open(&here, config(2)).unwrap().fixed_map("pairs").unwrap();
    pairs.put_many((0..1000u16).map(|key| (key.to_be_bytes(), [key as u8]))).unwrap();
    here
}

#[test]
fn a_store_is_served_followed_and_promoted() {
    let (keys, mut tls) = (directory(), Vec::new());
    for (flag, pem) in
        ["--tls-ca", "--tls-cert", "--tls-key"].iter().zip(Authority::new().issue("127.0.0.1"))
    {
        let path = keys.path().join(&flag[2..]);
        std::fs::write(&path, pem).unwrap();
        tls.extend([flag.to_string(), path.display().to_string()]);
    }
    for flags in [tls, vec!["--armdb".into(), "pairs".into()]] {
        let (here, there) = (filled(), directory());
        let mut server =
            Process::start(pinslot("serve", here.path()).args(["--listen", ANY_PORT]).args(&flags));
        let mut follow = pinslot("follow", there.path());
        follow.args(["--leader", &server.address().to_string(), "--once", "--json"]).args(&flags);
        assert_exits(&mut follow, 0, r#""state":"streaming""#);
        kill_process(Pid::from_child(&server.0), Signal::TERM).unwrap();
        assert!(server.0.wait().unwrap().success());

        assert_exits(
            pinslot("serve", there.path()).args(["--listen", ANY_PORT]),
            6,
            "promote it first",
        );
        assert_exits(&mut pinslot("promote", there.path()), 0, "takes writes");
        assert_exits(&mut pinslot("promote", there.path()), 6, "not a follower");
        let [old, new] = [&here, &there].map(|store| Engine::open(store, config(2)).unwrap());
        assert_same(&old, &new);
        new.bytes_map("writable").unwrap().put(b"key", b"").unwrap();
    }
}

#[test]
fn refusals_say_why() {
    let (primary, store) = (Primary::new(), filled());
    let (address, missing) = (primary.address().to_string(), store.path().join("missing"));
    let follow = || pinslot("follow", store.path());
    assert_exits(follow().args(["--leader", &address]), 7, "unrelated");
    assert_exits(follow().args(["--leader", &address, "--tls-ca", "ca.pem"]), 2, "--tls-key");
    let wildcard = format!("0.0.0.0:{}", primary.address().port());
    assert_exits(follow().args(["--leader", &wildcard]), 6, "not a loopback address");
    let endless = ["--tls-ca", "--tls-cert", "--tls-key"].map(|flag| [flag, "/dev/zero"]).concat();
    assert_exits(follow().args(["--leader", &address]).args(endless), 6, "over the 1 MiB");
    assert_exits(pinslot("serve", store.path()).args(["--listen", &address]), 8, "in use");
    assert_exits(pinslot("serve", &missing).args(["--listen", ANY_PORT]), 3, "not a pinslot store");
    assert_exits(&mut pinslot("promote", primary.directory.path()), 5, "locked");
}

#[test]
fn an_unfinished_copy_does_not_pass_for_an_empty_store() {
    let (primary, there, elsewhere) = (Primary::new(), directory(), directory());
    primary.numbers().put_many((0..20_000).map(|key| (key, key))).unwrap();
    let proxy = Proxy::to(primary.address());
    proxy.state().freeze_after = Some(100_000);
    let flags = ["--leader", &proxy.address.to_string(), "--json"];
    let mut follower = Process::start(pinslot("follow", there.path()).args(flags));
    let mut lines = BufReader::new(follower.0.stdout.as_mut().unwrap()).lines();
    assert!(lines.any(|line| line.unwrap().contains(r#""state":"catching_up""#)));
    eventually("the copy is under way", || proxy.state().is_frozen);
    drop(follower);

    for command in ["stat", "export", "promote"] {
        assert_exits(&mut pinslot(command, there.path()), 8, "still copying");
    }
    for command in ["backup", "salvage"] {
        assert_exits(
            pinslot(command, there.path()).arg(elsewhere.path().join(command)),
            8,
            "still copying",
        );
    }
}
