-- What every wrk script shares. Arguments: a file of license keys, and an id for this run.
local common = {}

local thread_count = 0

function setup(thread)
  thread_count = thread_count + 1
  thread:set("thread_number", thread_count)
end

-- Returns the keys, and a name that no other thread of any run has.
function common.start(args)
  math.randomseed(tonumber(args[2], 16) + thread_number)
  local keys = {}
  for key in io.lines(args[1]) do
    keys[#keys + 1] = key
  end
  return keys, args[2] .. "-" .. thread_number
end

-- wrk counts statuses from 400 up by itself, and the API never redirects. A `response` hook could
-- count too, but it makes wrk copy every answer into Lua, on the cores that the server needs.
function done(summary, latency)
  local errors = summary.errors
  print(string.format(
    '{"requests": %d, "seconds": %f, "p95_ms": %f, "failures": %d}',
    summary.requests,
    summary.duration / 1e6,
    latency:percentile(95) / 1e3,
    errors.status + errors.connect + errors.read + errors.write + errors.timeout
  ))
end

return common
