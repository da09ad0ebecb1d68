-- Sets a key if its value still starts with the bytes that the caller saw (none, if it was absent).
-- Answers 0 if it does not, 1 if the value is stored, and 2 if it is stored in a Redis that is full.
local key, receipt = KEYS[1], KEYS[2]
local seen, length, value, ttl_ms, receipt_ms = ARGV[1], tonumber(ARGV[2]), ARGV[3], ARGV[4], ARGV[5]
local version = value:sub(1, length)
if redis.call('GETRANGE', key, 0, length - 1) ~= seen then
  -- A caller that lost its connection asks again, and others may have changed the value since.
  return redis.call('GET', receipt) == version and 1 or 0
end

local outcome = 1
local reply = redis.pcall('SET', key, value, 'PX', ttl_ms)
if reply.err then
  if not reply.err:find('OOM') then
    return reply
  end
  -- Redis lets a script that has deleted go on to write, so these few small values are always stored.
  redis.call('DEL', key)
  redis.call('SET', key, value, 'PX', ttl_ms)
  outcome = 2
end
redis.call('SET', receipt, version, 'PX', receipt_ms)
return outcome
