<?xml version="1.0" encoding="utf-8"?>
<rss version="2.0" xmlns:sparkle="http://www.andymatuschak.org/xml-namespaces/sparkle">
  <channel>
    <title>{{ title }}</title>
    {%- for item in items %}
    <item>
      <title>{{ title }} {{ item.offer.release.version }}</title>
      <pubDate>{{ item.date }}</pubDate>
      <description>{{ item.notes_html }}</description>
      <sparkle:version>{{ item.installer.build.as_ref().unwrap_or(item.offer.release.version) }}</sparkle:version>
      <sparkle:shortVersionString>{{ item.offer.release.version }}</sparkle:shortVersionString>
      {%- if let Some(minimum) = item.installer.minimum_system_version %}
      <sparkle:minimumSystemVersion>{{ minimum }}</sparkle:minimumSystemVersion>
      {%- endif %}
      {%- if let Some(channel) = item.channel %}
      <sparkle:channel>{{ channel }}</sparkle:channel>
      {%- endif %}
      <enclosure url="{{ item.url }}" length="{{ item.offer.file.size_bytes }}" type="application/octet-stream" sparkle:edSignature="{{ item.offer.file.signature().unwrap_or_default() }}"/>
    </item>
    {%- endfor %}
  </channel>
</rss>
