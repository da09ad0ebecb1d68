-- Stores a cached reply, if it fits the bound by itself. Answers with the bound if all no longer fit it.
local expiries, sizes, key = KEYS[1], KEYS[2], KEYS[3]
local value, ttl_ms, bound = ARGV[1], tonumber(ARGV[2]), tonumber(ARGV[3])
local OVERHEAD = 400 -- Redis's own bytes for a key and its two index entries
local now_ms = tonumber(redis.call('TIME')[1]) * 1000

local function forget(name)
  local size = tonumber(redis.call('HGET', sizes, name)) or 0
  redis.call('ZREM', expiries, name)
  redis.call('HDEL', sizes, name)
  return redis.call('HINCRBY', sizes, 'total', 0 - size)
end

redis.call('DEL', key)
local total = forget(key)

-- The cache takes at most half of what all else leaves of `maxmemory`. Then Redis neither refuses
-- the ledger, the tokens and the invalidations, nor evicts them. INFO may be forbidden.
local info = redis.pcall('INFO', 'memory')
if type(info) == 'string' then
  local limit = tonumber(info:match('\nmaxmemory:(%d+)')) or 0
  local used = tonumber(info:match('\nused_memory:(%d+)')) or 0
  -- What waits to be sent to Redis's own replicas, or to its disk, does not count toward `maxmemory`.
  used = used - (tonumber(info:match('\nmem_not_counted_for_evict:(%d+)')) or 0)
  if limit > 0 then
    bound = math.min(bound, math.max(limit - math.max(used - total - #value, 0), 0) / 2)
  end
end

if #value + OVERHEAD <= bound then
  redis.call('SET', key, value, 'PX', ttl_ms)
  redis.call('ZADD', expiries, now_ms + ttl_ms + 1000, key)
  redis.call('HSET', sizes, key, #value + OVERHEAD)
  total = redis.call('HINCRBY', sizes, 'total', #value + OVERHEAD)
end

-- Redis has already dropped these values itself.
for _, name in ipairs(redis.call('ZRANGEBYSCORE', expiries, 0, now_ms, 'LIMIT', 0, 64)) do
  total = forget(name)
end
return total > bound and math.floor(bound)
