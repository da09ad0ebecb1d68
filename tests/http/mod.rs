//! Messages cross the gateway intact, over connections that it has reason to trust, and no caller can exhaust it.

mod client_certificates;
mod forward_proxies;
mod forwarding;
mod http2;
mod overload;
mod reply_framing;
mod request_framing;
mod threads;
mod tls;
