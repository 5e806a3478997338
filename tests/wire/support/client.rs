//! A well-behaved client on one connection.

use std::net::SocketAddr;

use bytes::Bytes;
use http::{HeaderMap, Request, Response, StatusCode};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;

use super::{Body, text, within};

pub enum Client {
    Http1(http1::SendRequest<Body>),
    Http2(http2::SendRequest<Body>),
}

#[derive(Debug)]
pub struct Reply {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Bytes,
}

pub async fn connect(address: SocketAddr) -> std::io::Result<TcpStream> {
    let stream = TcpStream::connect(address).await?;
    stream.set_nodelay(true)?;
    Ok(stream)
}

impl Client {
    pub async fn http1(address: SocketAddr) -> Self {
        Self::over(connect(address).await.unwrap(), false).await
    }

    pub async fn http2(address: SocketAddr) -> Self {
        Self::over(connect(address).await.unwrap(), true).await
    }

    pub async fn over(
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        is_http2: bool,
    ) -> Self {
        if is_http2 {
            let mut builder = http2::Builder::new(TokioExecutor::new());
            let handshake = builder.max_header_list_size(1 << 20).handshake(TokioIo::new(stream));
            let (sender, connection) = handshake.await.unwrap();
            tokio::spawn(connection);
            return Self::Http2(sender);
        }
        let (sender, connection) = http1::handshake(TokioIo::new(stream)).await.unwrap();
        tokio::spawn(connection);
        Self::Http1(sender)
    }

    /// Another handle on the same HTTP/2 connection.
    pub fn share(&self) -> Self {
        let Self::Http2(sender) = self else { panic!("HTTP/1 cannot be shared") };
        Self::Http2(sender.clone())
    }

    pub fn is_closed(&self) -> bool {
        match self {
            Self::Http1(sender) => sender.is_closed(),
            Self::Http2(sender) => sender.is_closed(),
        }
    }

    /// Returns at the response's head. The host is `example.com` unless the request has one.
    pub async fn open(&mut self, mut request: Request<Body>) -> hyper::Result<Response<Incoming>> {
        match self {
            Self::Http1(sender) => {
                request.headers_mut().entry("host").or_insert("example.com".try_into().unwrap());
                sender.ready().await?;
                within("a response", sender.send_request(request)).await
            }
            Self::Http2(sender) => {
                if request.uri().authority().is_none() {
                    *request.uri_mut() =
                        format!("http://example.com{}", request.uri()).parse().unwrap();
                }
                within("a response", sender.send_request(request)).await
            }
        }
    }

    pub async fn try_send(&mut self, request: Request<Body>) -> hyper::Result<Reply> {
        let (head, body) = self.open(request).await?.into_parts();
        let body = within("a body", body.collect()).await?;
        Ok(Reply { status: head.status, headers: head.headers, body: body.to_bytes() })
    }

    pub async fn send(&mut self, request: Request<Body>) -> Reply {
        self.try_send(request).await.unwrap()
    }

    pub async fn get(&mut self, path: &str, fields: &[(&str, &str)]) -> Reply {
        let request = fields
            .iter()
            .fold(Request::get(path), |it, &(name, value)| it.header(name, value.as_bytes()));
        self.send(request.body(text("")).unwrap()).await
    }
}

impl Reply {
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }

    pub fn json(&self) -> serde_json::Value {
        serde_json::from_slice(&self.body).unwrap()
    }

    /// The name of the backend that answered, which must have been with a 200.
    #[track_caller]
    pub fn upstream(&self) -> String {
        assert_eq!(self.status, 200, "{self:?}");
        self.headers["x-upstream"].to_str().unwrap().into()
    }

    /// The status, and the cause that `Proxy-Status` gives.
    #[track_caller]
    pub fn failure(&self) -> (u16, &str) {
        let cause =
            self.headers.get("proxy-status").unwrap_or_else(|| panic!("not ours: {self:?}"));
        (self.status.as_u16(), cause.to_str().unwrap().strip_prefix("ringway; error=").unwrap())
    }
}
