//! A client and an upstream that send exactly the bytes that they are given.

use std::io;
use std::net::SocketAddr;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};

use super::{Reply, within};

pub struct Wire(pub BufReader<TcpStream>);

impl Wire {
    pub async fn connect(address: SocketAddr) -> Self {
        Self(BufReader::new(super::client::connect(address).await.unwrap()))
    }

    pub async fn send(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        within("a write", self.0.write_all(bytes.as_ref())).await.unwrap();
        self
    }

    /// Everything up to and including `end`.
    pub async fn read_through(&mut self, end: &str) -> String {
        let mut bytes = Vec::new();
        while !bytes.ends_with(end.as_bytes()) {
            let read =
                within(end, self.0.read_until(*end.as_bytes().last().unwrap(), &mut bytes)).await;
            assert!(read.unwrap() > 0, "closed after {:?}", String::from_utf8_lossy(&bytes));
        }
        String::from_utf8_lossy(&bytes).into()
    }

    pub async fn head(&mut self) -> String {
        self.read_through("\r\n\r\n").await
    }

    /// A response, with its body if that has a length.
    pub async fn reply(&mut self) -> Reply {
        let head = self.head().await;
        let mut fields = [httparse::EMPTY_HEADER; 64];
        let mut parsed = httparse::Response::new(&mut fields);
        parsed.parse(head.as_bytes()).unwrap();
        let fields = parsed
            .headers
            .iter()
            .map(|it| (it.name.parse().unwrap(), it.value.try_into().unwrap()));
        let headers: http::HeaderMap = fields.collect();
        let mut body =
            vec![
                0;
                headers.get("content-length").map_or(0, |it| it.to_str().unwrap().parse().unwrap())
            ];
        within("a body", self.0.read_exact(&mut body)).await.unwrap();
        let status = parsed.code.unwrap().try_into().unwrap();
        Reply { status, headers, body: body.into() }
    }

    pub async fn ask(&mut self, request: impl AsRef<[u8]>) -> Reply {
        self.send(request).await.reply().await
    }

    /// All that is still to come, or the reset that ends it.
    pub async fn rest(&mut self) -> io::Result<String> {
        let mut bytes = Vec::new();
        within("the end of a connection", self.0.read_to_end(&mut bytes)).await?;
        Ok(String::from_utf8_lossy(&bytes).into())
    }

    /// Opens a tunnel to a `Backend`, and returns its name.
    pub async fn upgrade(&mut self, key: &str) -> String {
        let fields = "Connection: keep-alive, Upgrade\r\nUpgrade: websocket";
        let reply = self
            .ask(format!("GET / HTTP/1.1\r\nHost: a\r\nX-User-Id: {key}\r\n{fields}\r\n\r\n"))
            .await;
        assert_eq!(reply.status, 101, "{reply:?}");
        reply.headers["x-upstream"].to_str().unwrap().into()
    }

    pub async fn assert_echoes(&mut self) {
        assert_eq!(self.send("ping\n").await.read_through("\n").await, "ping\n");
    }
}

/// An upstream whose every move the test makes itself.
pub struct Script(TcpListener);

impl Script {
    pub async fn listen() -> Self {
        Self(TcpListener::bind("127.0.0.1:0").await.unwrap())
    }

    pub fn entry(&self, name: &str) -> String {
        super::entry(name, self.0.local_addr().unwrap(), "")
    }

    pub async fn accept(&self) -> Wire {
        Wire(BufReader::new(within("a connection", self.0.accept()).await.unwrap().0))
    }

    /// Accepts a connection, and reads a request's head from it.
    pub async fn request(&self) -> (Wire, String) {
        let mut wire = self.accept().await;
        let head = wire.head().await;
        (wire, head)
    }

    /// With a balancer in front of it alone. `settings` go in the pool.
    pub async fn behind(process: &str, settings: &str) -> (Self, super::Balancer) {
        let script = Self::listen().await;
        let pool =
            super::pool_of(&[script.entry("a")], &format!("{}\n{settings}", super::NO_CHECKS));
        (script, super::Balancer::start(&format!("workers = 1\n{process}\n{pool}")).await)
    }
}
