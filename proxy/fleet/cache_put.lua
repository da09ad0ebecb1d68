-- Stores a cached reply, then drops the expired and those nearest to expiry until all fit the bound.
local key, expiries, sizes = KEYS[1], KEYS[2], KEYS[3]
local value, keep_ms, bound = ARGV[1], tonumber(ARGV[2]), tonumber(ARGV[3])
local OVERHEAD = 400 -- Redis's own bytes for a key and its two index entries
local now_ms = tonumber(redis.call('TIME')[1]) * 1000

local function forget(name)
  local size = tonumber(redis.call('HGET', sizes, name)) or 0
  redis.call('DEL', name)
  redis.call('ZREM', expiries, name)
  redis.call('HDEL', sizes, name)
  return redis.call('HINCRBY', sizes, 'total', 0 - size)
end

local total = forget(key)

-- The cache takes at most half of what all else leaves of `maxmemory`. Then Redis neither refuses
-- the ledger, the tokens and the invalidations, nor evicts them. INFO may be forbidden.
local info = redis.pcall('INFO', 'memory')
if type(info) == 'string' then
  local limit = tonumber(info:match('\nmaxmemory:(%d+)')) or 0
  local used = tonumber(info:match('\nused_memory:(%d+)')) or 0
  if limit > 0 then
    bound = math.min(bound, math.max(limit - math.max(used - total - #value, 0), 0) / 2)
  end
end

if #value + OVERHEAD <= bound then
  redis.call('SET', key, value, 'PX', keep_ms)
  redis.call('ZADD', expiries, now_ms + keep_ms + 1000, key)
  redis.call('HSET', sizes, key, #value + OVERHEAD)
  total = redis.call('HINCRBY', sizes, 'total', #value + OVERHEAD)
end

for _, name in ipairs(redis.call('ZRANGEBYSCORE', expiries, 0, now_ms, 'LIMIT', 0, 64)) do
  total = forget(name)
end
while total > bound do
  local first = redis.call('ZRANGE', expiries, 0, 0)[1]
  if not first then
    redis.call('DEL', sizes)
    break
  end
  total = forget(first)
end
