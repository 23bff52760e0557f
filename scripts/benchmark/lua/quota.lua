-- Makes wrk, which knows only durations, send an exact number of requests and then exit. For one thread.
local quota = {}

local NEVER_MS = 2 ^ 31 - 1

-- `build` makes request number 1, 2, ... and `accept` is given the body of each answer.
function quota.send(count, build, accept)
  local granted, sent, answered = 0, 0, 0

  -- wrk asks this before each request.
  function delay()
    if granted == count then
      return NEVER_MS
    end
    granted = granted + 1
    return 0
  end

  function request()
    -- wrk first calls this once to check the script, and sends nothing.
    sent = math.min(sent + 1, granted)
    return build(math.max(sent, 1))
  end

  function response(status, _, body)
    if status ~= 201 then
      io.stderr:write(string.format("a request was answered %d %s\n", status, body))
      os.exit(1)
    end
    accept(body)
    answered = answered + 1
    if answered == count then
      os.exit(0)
    end
  end
end

-- Reached only if the duration ends first.
function done(summary)
  io.stderr:write(string.format("only %d requests were answered in time\n", summary.requests))
  os.exit(1)
end

return quota
