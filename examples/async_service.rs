//! A durable ticket service on single-threaded Tokio, with clients to try it out.
//!
//! A client sends the name of a queue on a line, and gets that queue's next number, which no crash
//! can make the service give out again. A task that waits for the disk leaves the thread to the
//! others, so their writes share syncs.
//!
//! Run it with `cargo run --release --example async_service`. It listens on loopback, and ends when
//! its clients have.

use std::error::Error;
use std::io;
use std::net::{Ipv4Addr, SocketAddr};

use futures::future::try_join_all;
use pinslot::{Collection, CollectionOptions, Config, Engine, Unordered};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};

const CLIENTS: u64 = 100;
const TICKETS_EACH: u64 = 50;
const LINE_BYTES_MAX: u64 = 256;

/// The last number given out, by the name of the queue.
type Queues = Collection<[u8], u64, Unordered>;

async fn serve(listener: TcpListener, queues: Queues) -> io::Result<()> {
    loop {
        let (stream, peer) = listener.accept().await?;
        let queues = queues.clone();
        tokio::spawn(async move {
            if let Err(error) = answer(stream, &queues).await {
                eprintln!("{peer}: {error}");
            }
        });
    }
}

async fn answer(stream: TcpStream, queues: &Queues) -> io::Result<()> {
    let mut stream = BufReader::new(stream);
    while let Some(name) = read_line(&mut stream).await? {
        let next = |last: Option<&u64>| Some(last.map_or(1, |last| last + 1));
        let reply = match queues.update_async(name.as_bytes(), next).await {
            Ok(ticket) => format!("{}\n", ticket.expect("`next` never deletes")),
            Err(error) => format!("error: {error}\n"),
        };
        stream.write_all(reply.as_bytes()).await?;
    }
    Ok(())
}

/// `None` is the end of the stream.
async fn read_line(stream: &mut BufReader<TcpStream>) -> io::Result<Option<String>> {
    let mut line = String::new();
    stream.take(LINE_BYTES_MAX).read_line(&mut line).await?;
    match line.pop() {
        None => Ok(None),
        Some('\n') => Ok(Some(line)),
        Some(_) => Err(io::Error::other(format!("no newline within {LINE_BYTES_MAX} bytes"))),
    }
}

async fn client(address: SocketAddr, queue: u64) -> io::Result<()> {
    let mut stream = BufReader::new(TcpStream::connect(address).await?);
    for expected in 1..=TICKETS_EACH {
        stream.write_all(format!("queue-{queue}\n").as_bytes()).await?;
        assert_eq!(read_line(&mut stream).await?, Some(expected.to_string()));
    }
    Ok(())
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let directory = tempfile::tempdir()?;
    let engine = Engine::open_async(&directory, Config::default()).await?;
    let queues = engine.collection_async("queues", CollectionOptions::default()).await?;

    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    let address = listener.local_addr()?;
    tokio::select! {
        outcome = serve(listener, queues) => outcome?,
        outcome = try_join_all((0..CLIENTS).map(|queue| client(address, queue))) => drop(outcome?),
    }

    // Dropping the last handle would close the engine too, but would block the executor.
    engine.close_async().await?;
    let syncs: u64 = engine.stats().shards.iter().map(|shard| shard.syncs).sum();
    println!("{} durable tickets for {CLIENTS} clients took {syncs} syncs", CLIENTS * TICKETS_EACH);
    Ok(())
}
