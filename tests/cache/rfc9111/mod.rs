//! A shared cache, section by section of RFC 9111. The rules that need time to pass are tested on
//! a simulated clock, in `proxy/cache/`.

mod storage;
