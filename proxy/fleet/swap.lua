-- Sets a key if its value still starts with the bytes that the caller saw (none, if it was absent).
local key, expiries, sizes = KEYS[1], KEYS[2], KEYS[3]
local seen, length, value, keep_ms = ARGV[1], tonumber(ARGV[2]), ARGV[3], ARGV[4]
local MAX_DROPPED = 1000 -- so that one call holds Redis up only briefly
if redis.call('GETRANGE', key, 0, length - 1) ~= seen then
  return 0
end
local reply = redis.pcall('SET', key, value, 'PX', keep_ms)
if not reply.err then
  return 1
elseif not reply.err:find('OOM') then
  return reply
end

-- Redis is full, so half of the cache gives way, those nearest to expiry first. Redis lets a script
-- that has deleted go on to write, so these few small values are stored even if no cache is left.
redis.call('DEL', key)
local total = tonumber(redis.call('HGET', sizes, 'total')) or 0
local goal = total / 2
for _, name in ipairs(redis.call('ZRANGE', expiries, 0, MAX_DROPPED - 1)) do
  if total <= goal then
    break
  end
  total = redis.call('HINCRBY', sizes, 'total', 0 - (tonumber(redis.call('HGET', sizes, name)) or 0))
  redis.call('DEL', name)
  redis.call('ZREM', expiries, name)
  redis.call('HDEL', sizes, name)
end
redis.call('SET', key, value, 'PX', keep_ms)
return 1
