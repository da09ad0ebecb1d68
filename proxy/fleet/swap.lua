-- Sets a key if its value still starts with the bytes that the caller saw (none, if it was absent).
local seen, length, value, keep_ms = ARGV[1], tonumber(ARGV[2]), ARGV[3], ARGV[4]
if redis.call('GETRANGE', KEYS[1], 0, length - 1) ~= seen then
  return 0
end
redis.call('SET', KEYS[1], value, 'PX', keep_ms)
return 1
