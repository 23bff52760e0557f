-- Asks for a signed token for the site that is active on a random key.
local common = require("common")

local BODY = '{"license_key": "%s", "instance_identifier": "https://%d.example.com", "version": "1.2.3"}'
local headers = { ["Content-Type"] = "application/json" }
local requests = {}

function init(args)
  for index, key in ipairs((common.start(args))) do
    -- Loading numbered the sites by key, and the first key is not among the busy ones.
    requests[index] = wrk.format("POST", "/api/v1/products/tokens", headers, BODY:format(key, index + 1))
  end
end

function request()
  return requests[math.random(#requests)]
end
