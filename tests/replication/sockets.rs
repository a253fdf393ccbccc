//! TLS, limits, and networks and peers that misbehave.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::Duration;

use pinslot::Error;
use pinslot::replication::{Follower, Leader, Options, Tls};

use crate::authority::Authority;
use crate::proxy::Proxy;
use crate::support::*;

/// Reads until the peer hangs up, which it must.
fn await_hang_up(mut stream: TcpStream) -> Vec<u8> {
    let mut answer = Vec::new();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    if let Err(error) = stream.read_to_end(&mut answer) {
        assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset);
    }
    answer
}

#[test]
fn tls_carries_a_copy_and_the_stream() {
    let (authority, there, mut random) =
        (Authority::new(), directory(), fastrand::Rng::with_seed(4));
    let primary = Primary::with(config(2), authority.options("127.0.0.1", &authority));
    primary.engine.bytes_map("large").unwrap().put(b"key", &vec![1; 3 << 20]).unwrap();
    let follower = follow_with(&there, primary.address(), authority.options("replica", &authority));
    follower.wait_until_streaming(PATIENCE).unwrap();
    (0..300).for_each(|_| churn(&primary.engine, &mut random));
    primary.assert_copied_to(&[&follower]);
}

#[test]
fn tls_turns_away_whoever_the_authority_has_not_vouched_for() {
    let (ours, theirs) = (Authority::new(), Authority::new());
    let (leader, follower) = (ours.options("127.0.0.1", &ours), ours.options("replica", &ours));
    for (leader, follower, reason) in [
        (leader.clone(), theirs.options("replica", &ours), "failed"),
        (leader, Options::default(), "TLS"),
        (theirs.options("127.0.0.1", &ours), follower.clone(), "invalid peer certificate"),
        (ours.options("elsewhere", &ours), follower.clone(), "not valid for name"),
        (Options::default(), follower, "failed"),
    ] {
        let (primary, there) = (Primary::with(config(1), leader), directory());
        primary.numbers().put(&1, &1).unwrap();
        let follower = follow_with(&there, primary.address(), follower);
        await_error(&follower, reason);
        assert_eq!(follower.engine().collections().unwrap(), []);
        assert!(primary.leader.status().followers.is_empty());
    }
    let ([authority, certificate, _], [.., other_key]) = (ours.issue("a"), ours.issue("b"));
    for [authority, certificate, key] in
        [["", &certificate, &other_key], [&authority, &certificate, &other_key]]
    {
        let tls = Tls::from_pem(authority.as_bytes(), certificate.as_bytes(), key.as_bytes());
        assert!(matches!(tls, Err(Error::Invalid(_))));
    }
}

#[test]
fn bad_options_and_plaintext_beyond_loopback_are_refused() {
    let (primary, parent) = (Primary::new(), directory());
    // The wildcard is not loopback, yet names no other machine. A follower would get to our leader.
    let wildcard = format!("0.0.0.0:{}", primary.address().port());
    for (address, options, reason) in [
        (&wildcard[..], Options::default(), "not a loopback address"),
        ("127.0.0.1", Options::default(), "HOST:PORT"),
        (ANY_PORT, Options::default().timeout(Duration::ZERO), "timeout"),
        (ANY_PORT, Options::default().connections_max(0), "connections_max"),
    ] {
        let follower =
            Follower::open(parent.path().join("new"), config(1), address, options.clone());
        for error in
            [Leader::start(&primary.engine, address, options).unwrap_err(), follower.unwrap_err()]
        {
            assert!(matches!(&error, Error::Invalid(text) if text.contains(reason)), "{error}");
        }
    }
    assert!(!parent.path().join("new").exists());
    // Once allowed, it gets as far as finding the port taken.
    let allowed =
        Leader::start(&primary.engine, &wildcard, Options::default().allow_plaintext(true));
    assert!(matches!(allowed, Err(Error::Network { .. })));
}

#[test]
fn a_leader_hangs_up_on_nonsense_and_goes_on() {
    let (primary, there) = (Primary::with(config(2), impatient()), directory());
    let (hello, mut random) = ([1, 3, 0, 0, 0, 0, 128, 0], fastrand::Rng::with_seed(5));
    let send = |bytes: &[u8], is_all: bool| {
        let mut stream = TcpStream::connect(primary.address()).unwrap();
        stream.write_all(bytes).unwrap();
        if is_all {
            let _ = stream.shutdown(std::net::Shutdown::Write);
        }
        String::from_utf8_lossy(&await_hang_up(stream)).into_owned()
    };
    assert!(send(&[1, 0xff, 0xff, 0xff, 0xff], false).contains("the limit is 262144"));
    assert!(send(&[1, 3, 0, 0, 0, 0, 2, 0], false).contains("protocol version"));
    assert!(send(&[6, 0, 0, 0, 0], false).contains("out of turn"));
    for _ in 0..200 {
        let mut bytes = hello[..random.usize(..=hello.len())].to_vec();
        bytes.extend([random.u8(..40), random.u8(..40), 0, 0, 0]);
        bytes.extend((0..random.usize(..60)).map(|_| random.u8(..)));
        send(&bytes, true);
    }
    primary.numbers().put(&1, &1).unwrap();
    primary.assert_copied_to(&[&follow(&there, primary.address())]);
}

#[test]
fn a_follower_of_a_later_release_is_offered_this_version() {
    let primary = Primary::new();
    for (version, flags) in [(128, 0), (129, 0), (255, 0xfe)] {
        let (mut stream, mut offer) = (TcpStream::connect(primary.address()).unwrap(), [0; 14]);
        stream.write_all(&[1, 3, 0, 0, 0, 0, version, flags]).unwrap();
        stream.read_exact(&mut offer).unwrap();
        assert_eq!((offer[0], offer[13]), (32, 128), "asked for {version}");
    }
}

#[test]
fn connections_and_handshake_time_are_bounded() {
    let primary = Primary::with(config(1), Options::default().connections_max(2));
    let connect = |primary: &Primary| TcpStream::connect(primary.address()).unwrap();
    let [mut first, _second, mut third] = [(); 3].map(|()| connect(&primary));
    for stream in [&mut first, &mut third] {
        let _ = stream.write_all(&[1, 3, 0, 0, 0, 0, 128, 0]);
    }
    assert_eq!(await_hang_up(third), [], "it was served");
    first.read_exact(&mut [0]).unwrap();

    // A peer that is never silent for long still has to finish in time.
    let primary = Primary::with(config(1), impatient());
    let mut crawler = connect(&primary);
    crawler.write_all(&[1, 0, 0, 4, 0]).unwrap();
    eventually("the crawler is dropped", || crawler.write_all(&[0]).is_err());
}

#[test]
fn a_follower_hangs_up_on_a_frame_that_is_too_long_and_on_silence() {
    let (listener, there) = (TcpListener::bind(ANY_PORT).unwrap(), directory());
    let follower = follow_with(&there, listener.local_addr().unwrap(), impatient());
    for (bytes, reason) in
        [(&[32, 0xff, 0xff, 0xff, 0x7f][..], "the limit is"), (&[32], "took too long")]
    {
        let (mut stream, _) = listener.accept().unwrap();
        stream.write_all(bytes).unwrap();
        await_hang_up(stream);
        await_error(&follower, reason);
    }
}

#[test]
fn damage_and_stalls_in_mid_frame_cost_only_a_reconnect() {
    let (primary, there) = (Primary::with(config(2), impatient()), directory());
    let (proxy, numbers) = (Proxy::to(primary.address()), primary.numbers());
    let follower = follow_with(&there, proxy.address, impatient());
    primary.assert_copied_to(&[&follower]);
    let rescans = follower.status().rescans;
    for (round, offset) in (0..).zip([0, 1, 3, 4, 7, 11, 20, 90, 500, 2000]) {
        let connections = proxy.state().connections;
        proxy.state().damage_after = Some(offset);
        numbers.put_many((0..200).map(|key| (key, round))).unwrap();
        primary.assert_copied_to(&[&follower]);
        assert!(proxy.state().connections > connections, "damage at {offset} went unnoticed");
    }
    proxy.state().freeze_after = Some(1000);
    numbers.put_many((0..200).map(|key| (key, key))).unwrap();
    await_error(&follower, "took too long");
    proxy.state().piece_bytes = Some(7);
    proxy.state().is_frozen = false;
    primary.assert_copied_to(&[&follower]);
    assert_eq!(follower.status().rescans, rescans);
}

#[test]
fn heartbeats_keep_an_idle_connection_open() {
    let (primary, there) =
        (Primary::with(config(1), Options::default().timeout(Duration::from_secs(2))), directory());
    let proxy = Proxy::to(primary.address());
    let follower =
        follow_with(&there, proxy.address, Options::default().timeout(Duration::from_secs(2)));
    primary.assert_copied_to(&[&follower]);
    let connections = proxy.state().connections;
    std::thread::sleep(Duration::from_secs(3));
    assert_eq!(proxy.state().connections, connections);
}
