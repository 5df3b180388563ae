//! HTTP, with every request bounded in size, number and time.

use std::convert::Infallible;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use http_body_util::Full;
use hyper::body::{Bytes, Incoming};
use hyper::header::{self, HeaderValue};
use hyper::http::uri::Authority;
use hyper::server::conn::http1;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use parking_lot::Mutex;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;

use super::page;
use super::volumes::{Heard, Volumes};
use crate::cli::report::Subject;
use crate::cli::{metrics, say};

const CONNECTIONS_MAX: usize = 128;
const REQUEST_BYTES_MAX: usize = 16 << 10;
const REQUEST_TIME_MAX: Duration = Duration::from_secs(5);
const CONNECTION_TIME_MAX: Duration = Duration::from_secs(20);
const POLICY: &str = "default-src 'none'; style-src 'self'; script-src 'self'; connect-src 'self'; img-src data:; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'";
const PLAIN: &str = "text/plain; charset=utf-8";

type Reply = Response<Full<Bytes>>;

struct Site {
    hosts: Vec<String>,
    volumes: Mutex<Volumes>,
}

/// Without its port, its brackets or a last dot.
fn host_in(text: &str) -> Option<String> {
    let authority = text.trim().parse::<Authority>().ok().filter(|_| !text.contains('@'))?;
    Some(authority.host().trim_matches(['[', ']']).trim_end_matches('.').to_lowercase())
}

pub fn serve(address: SocketAddr, hosts: &[String]) -> Result<()> {
    let site =
        Arc::new(Site { hosts: hosts.iter().filter_map(|host| host_in(host)).collect(), volumes: Mutex::default() });
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().max_blocking_threads(2).build()?;
    runtime.block_on(async {
        let listener = TcpListener::bind(address).await;
        let listener = listener.with_context(|| format!("cannot listen on {address}; choose another with --listen"))?;
        say(&format!("Serving http://{}/", listener.local_addr()?));
        let places = Arc::new(Semaphore::new(CONNECTIONS_MAX));
        loop {
            // Those beyond the limit wait in the kernel's queue.
            let place = places.clone().acquire_owned().await?;
            let Ok((stream, _)) = listener.accept().await else {
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            };
            let site = site.clone();
            tokio::spawn(async move {
                let _ = tokio::time::timeout(CONNECTION_TIME_MAX, converse(site, stream)).await;
                drop(place);
            });
        }
    })
}

async fn converse(site: Arc<Site>, stream: TcpStream) -> Result<()> {
    let reached_at = stream.local_addr()?.ip().to_canonical();
    let service = hyper::service::service_fn(|request| {
        let site = site.clone();
        async move { Ok::<_, Infallible>(answer(site, reached_at, request).await) }
    });
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(REQUEST_TIME_MAX).max_buf_size(REQUEST_BYTES_MAX);
    Ok(builder.keep_alive(false).half_close(true).serve_connection(TokioIo::new(stream), service).await?)
}

/// Another site's name can be made to lead here, and its scripts could then read the page.
pub fn is_meant<Body>(hosts: &[String], request: &Request<Body>, reached_at: IpAddr) -> bool {
    let given = request.headers().get_all(header::HOST).iter().map(|host| host.to_str().unwrap_or_default());
    let mut names = given.chain(request.uri().authority().map(Authority::as_str)).map(host_in).peekable();
    let is_ours = |name: String| hosts.contains(&name) || name.parse() == Ok(reached_at);
    names.peek().is_some() && names.all(|name| name.is_some_and(is_ours))
}

async fn answer(site: Arc<Site>, reached_at: IpAddr, request: Request<Incoming>) -> Reply {
    if !is_meant(&site.hosts, &request, reached_at) {
        return reply(
            StatusCode::FORBIDDEN,
            PLAIN,
            "That is not this server's name. Give it to `blrcfs web --host`.\n",
        );
    } else if ![Method::GET, Method::HEAD].contains(request.method()) {
        return reply(StatusCode::METHOD_NOT_ALLOWED, PLAIN, "Only GET and HEAD are answered.\n");
    }
    type Render = fn(&[Heard]) -> Result<String>;
    let (kind, render): (_, Render) = match request.uri().path() {
        "/" => ("text/html; charset=utf-8", page::render),
        "/status.json" => ("application/json", json),
        "/metrics" => ("text/plain; version=0.0.4; charset=utf-8", prometheus),
        "/page.css" => return reply(StatusCode::OK, "text/css; charset=utf-8", include_str!("page.css")),
        "/page.js" => return reply(StatusCode::OK, "text/javascript; charset=utf-8", include_str!("page.js")),
        _ => return reply(StatusCode::NOT_FOUND, PLAIN, "There are only /, /status.json and /metrics.\n"),
    };
    match tokio::task::spawn_blocking(move || render(&site.volumes.lock().get())).await {
        Ok(Ok(body)) => reply(StatusCode::OK, kind, body),
        _ => reply(StatusCode::INTERNAL_SERVER_ERROR, PLAIN, "The answer could not be made.\n"),
    }
}

fn json(volumes: &[Heard]) -> Result<String> {
    let entry = |heard: &Heard| heard.current().map_or_else(|| serde_json::to_value(heard), serde_json::to_value);
    let volumes: Vec<_> = volumes.iter().map(entry).collect::<Result<_, _>>()?;
    Ok(serde_json::to_string_pretty(&serde_json::json!({ "volumes": volumes }))?)
}

/// A volume that does not answer has no metrics.
fn prometheus(volumes: &[Heard]) -> Result<String> {
    let with_subject = |heard: &Heard| Some((heard.current()?.clone(), Subject::Mounted(heard.mountpoint.clone())));
    Ok(metrics::render(&Vec::from_iter(volumes.iter().filter_map(with_subject))).join("\n") + "\n")
}

fn reply(status: StatusCode, kind: &'static str, body: impl Into<Bytes>) -> Reply {
    let mut reply = Response::new(Full::new(body.into()));
    *reply.status_mut() = status;
    let headers = [
        (header::CONTENT_TYPE, kind),
        (header::ALLOW, "GET, HEAD"),
        (header::CACHE_CONTROL, "no-store"),
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    reply.headers_mut().extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    reply
}
