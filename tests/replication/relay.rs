//! One connection between a follower and its leader, whose frames a test passes on by hand.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::path::Path;
use std::thread;

use pinslot::replication::{Follower, Options};

use crate::support::*;

const HEARTBEAT: u8 = 6;
pub const OFFER: u8 = 32;
pub const CATALOG: u8 = 34;
pub const CUT: u8 = 36;
pub const CLEAR: u8 = 38;
pub const CATALOG_REACHED: u8 = 39;

/// One of the types that have checksums.
pub struct Frame {
    pub kind: u8,
    pub body: Vec<u8>,
}

impl Frame {
    /// Replaces the only place where `old` occurs.
    pub fn replace(mut self, old: &[u8], new: &[u8]) -> Self {
        let mut places = (0..self.body.len()).filter(|&at| self.body[at..].starts_with(old));
        let (Some(at), None) = (places.next(), places.next()) else { panic!("not once: {old:?}") };
        self.body.splice(at..at + old.len(), new.iter().copied());
        self
    }
}

pub struct Relay {
    pub follower: Follower,
    to_follower: TcpStream,
    from_leader: TcpStream,
    /// The follower's later connections wait here, and are never answered.
    _listener: TcpListener,
}

impl Relay {
    pub fn new(directory: impl AsRef<Path>, leader: SocketAddr) -> Self {
        let _listener = TcpListener::bind(ANY_PORT).unwrap();
        let options = Options::default().timeout(PATIENCE);
        let follower = follow_with(directory, _listener.local_addr().unwrap(), options);
        let (to_follower, from_leader) =
            (_listener.accept().unwrap().0, TcpStream::connect(leader).unwrap());
        to_follower.set_nodelay(true).unwrap();
        let [mut from, mut to] = [&to_follower, &from_leader].map(|it| it.try_clone().unwrap());
        thread::spawn(move || std::io::copy(&mut from, &mut to));
        Self { follower, to_follower, from_leader, _listener }
    }

    pub fn receive(&mut self) -> Frame {
        let (mut header, started) = ([HEARTBEAT; 5], std::time::Instant::now());
        while header[0] == HEARTBEAT {
            assert!(started.elapsed() < PATIENCE, "the leader has nothing more to say");
            self.from_leader.read_exact(&mut header).unwrap();
        }
        let mut payload = vec![0; u32::from_le_bytes(*header.last_chunk().unwrap()) as usize];
        self.from_leader.read_exact(&mut payload).unwrap();
        assert_ne!(header[0], 255, "{}", String::from_utf8_lossy(&payload));
        Frame { kind: header[0], body: payload.split_off(8) }
    }

    pub fn send(&mut self, Frame { kind, body }: &Frame) {
        let header = [&[*kind][..], &(8 + body.len() as u32).to_le_bytes()].concat();
        let checksums = [&header, body].map(|it| crc32fast::hash(it).to_le_bytes()).concat();
        // A follower that has hung up says why in its status.
        let _ = self.to_follower.write_all(&[&header[..], &checksums, body].concat());
    }

    /// Passes one frame on, and returns its type.
    pub fn pass(&mut self) -> u8 {
        let frame = self.receive();
        self.send(&frame);
        frame.kind
    }

    /// Passes frames on, and keeps back the first of this type.
    pub fn pass_until(&mut self, kind: u8) -> Frame {
        loop {
            match self.receive() {
                frame if frame.kind == kind => return frame,
                frame => self.send(&frame),
            }
        }
    }

    /// Ends the connection, and waits until the follower has dealt with all that it was sent.
    /// Returns the error that it came to.
    pub fn hang_up(&mut self) -> String {
        let _ = self.to_follower.shutdown(Shutdown::Write);
        eventually("the follower notices", || self.follower.status().error.is_some());
        let _ = self.from_leader.shutdown(Shutdown::Both);
        self.follower.status().error.unwrap().to_string()
    }
}
