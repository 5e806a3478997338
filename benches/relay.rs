//! Copies bytes between sockets and parses nothing: the least that a proxy can cost.
//!
//! `benches/compare` starts it as `relay LISTEN UPSTREAM...`.

use std::io;
use std::net::SocketAddr;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};

const BUFFER: usize = 256 << 10;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[tokio::main(flavor = "current_thread")]
async fn main() -> io::Result<()> {
    let addresses: Vec<SocketAddr> = std::env::args().filter_map(|it| it.parse().ok()).collect();
    let Some((listen, upstreams)) = addresses.split_first() else { return Ok(()) };
    let listener = TcpListener::bind(listen).await?;
    for upstream in upstreams.iter().cycle() {
        tokio::spawn(relay(listener.accept().await?.0, *upstream));
    }
    Ok(())
}

async fn relay(mut client: TcpStream, upstream: SocketAddr) -> io::Result<()> {
    let mut upstream = TcpStream::connect(upstream).await?;
    client.set_nodelay(true)?;
    upstream.set_nodelay(true)?;
    let ((from_client, to_client), (from_upstream, to_upstream)) =
        (client.split(), upstream.split());
    tokio::select! {
        ended = pump(from_client, to_upstream) => ended,
        ended = pump(from_upstream, to_client) => ended,
    }
}

/// Unlike `tokio::io::copy`, this does not pay for zeroing a large buffer on each connection.
async fn pump(mut from: ReadHalf<'_>, mut to: WriteHalf<'_>) -> io::Result<()> {
    let mut buffer = Vec::with_capacity(BUFFER);
    while from.read_buf(&mut buffer).await? > 0 {
        to.write_all(&buffer).await?;
        buffer.clear();
    }
    Ok(())
}
