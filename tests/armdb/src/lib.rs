//! Both releases of armdb behind one trait, for the tests and the benchmark.

use std::any::Any;
use std::net::{SocketAddr, TcpListener};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

pub type Key = [u8; 8];
pub type Value = [u8; 32];

/// A server or a client, which stops when it is dropped.
pub type Running = Box<dyn Any>;

#[derive(Clone, Copy)]
pub struct Layout {
    pub shards: usize,
    pub prefix_bits: usize,
    /// How many slots a file grows by. `None` is armdb's default.
    pub grow_step: Option<u32>,
}

pub trait Armdb: Send + Sync + Sized {
    fn open(directory: &Path, layout: Layout) -> Self;
    fn put(&self, key: &Key, value: &Value);
    fn delete(&self, key: &Key);
    fn get(&self, key: &Key) -> Option<Value>;
    fn count(&self) -> usize;
    fn serve(&self, address: SocketAddr) -> Running;
    fn follow(&self, leader: SocketAddr) -> Running;
}

macro_rules! release {
    ($(#[$doc:meta] $name:ident = $armdb:ident :: $kind:ident;)*) => {$(
        #[$doc]
        pub struct $name(Arc<$armdb::$kind<Key, 32>>);

        impl Armdb for $name {
            fn open(directory: &Path, layout: Layout) -> Self {
                let mut config = default_config::$armdb();
                (config.shard_count, config.shard_prefix_bits) = (layout.shards, layout.prefix_bits);
                config.grow_step = layout.grow_step.unwrap_or(config.grow_step);
                Self(Arc::new($armdb::$kind::<Key, 32>::open(directory, config).unwrap()))
            }

            fn put(&self, key: &Key, value: &Value) {
                self.0.put(key, value).unwrap();
            }

            fn delete(&self, key: &Key) {
                self.0.delete(key).unwrap();
            }

            fn get(&self, key: &Key) -> Option<Value> {
                self.0.get(key)
            }

            fn count(&self) -> usize {
                self.0.len()
            }

            fn serve(&self, address: SocketAddr) -> Running {
                use $armdb::fixed_replication::FixedReplicationServer as Server;
                let (engine, signal) = (self.0.fixed_engine_access(), $armdb::ShutdownSignal::new());
                Box::new(Server::start(address, engine, signal).unwrap())
            }

            fn follow(&self, leader: SocketAddr) -> Running {
                use $armdb::fixed_replication::FixedReplicationClient as Client;
                let signal = $armdb::ShutdownSignal::new();
                Box::new(Client::start(leader, self.0.clone(), signal).unwrap())
            }
        }
    )*};
}

release! {
    /// 0.1.13, which speaks version 1.
    OldMap = armdb1::FixedMap;
    /// The same release's tree.
    OldTree = armdb1::FixedTree;
    /// 0.15.0, which speaks version 2.
    NewMap = armdb2::FixedMap;
    /// The same release's tree.
    NewTree = armdb2::FixedTree;
}

mod default_config {
    pub fn armdb1() -> armdb1::FixedConfig {
        armdb1::FixedConfig::default()
    }

    pub fn armdb2() -> armdb2::FixedConfig {
        armdb2::FixedConfig::balanced().build()
    }
}

/// armdb's server does not say which port it got, so it has to be given one.
pub fn free_address() -> SocketAddr {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap()
}

/// Whether `holds` comes true within `patience`.
pub fn within(patience: Duration, mut holds: impl FnMut() -> bool) -> bool {
    let started = Instant::now();
    while !holds() {
        if started.elapsed() > patience {
            return false;
        }
        std::thread::sleep(Duration::from_millis(1));
    }
    true
}
