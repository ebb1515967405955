<?xml version="1.0" encoding="UTF-8"?>
<!-- Subscribes to its own affiliations (TS 24.379 9.2.1.3), and logs the group in the first NOTIFY. -->
<scenario name="client-follows">
  <send retrans="500"><![CDATA[
    SUBSCRIBE sip:participating@mcptt.example.org SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
    Max-Forwards: 70
    From: <sip:[service]@mcptt.example.org>;tag=[pid]-[call_number]
    To: <sip:participating@mcptt.example.org>
    Call-ID: [call_id]
    CSeq: 1 SUBSCRIBE
    Contact: <sip:[service]@[local_ip]:[local_port]>;+g.3gpp.mcptt
    Event: presence
    Accept: application/pidf+xml
    Expires: 0
    Content-Length: 0

  ]]></send>
  <!-- A SIP core challenges as a proxy, and Muster as the notifier. -->
  <recv response="407" auth="true" optional="true" next="challenged"/>
  <recv response="401" auth="true"/>
  <label id="challenged"/>
  <send retrans="500"><![CDATA[
    SUBSCRIBE sip:participating@mcptt.example.org SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
    Max-Forwards: 70
    From: <sip:[service]@mcptt.example.org>;tag=[pid]-[call_number]
    To: <sip:participating@mcptt.example.org>
    Call-ID: [call_id]
    CSeq: 2 SUBSCRIBE
    [authentication]
    Contact: <sip:[service]@[local_ip]:[local_port]>;+g.3gpp.mcptt
    Event: presence
    Accept: application/pidf+xml
    Expires: 0
    Content-Length: 0

  ]]></send>
  <recv response="200"/>
  <recv request="NOTIFY">
    <action>
      <ereg search_in="msg" check_it="true" assign_to="_" regexp="Content-Type: application/pidf[+]xml"/>
      <ereg search_in="msg" check_it="true" assign_to="_,group" regexp="affiliation group=&quot;([^&quot;]+)&quot;"/>
      <log message="group=[$group]"/>
    </action>
  </recv>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0

  ]]></send>
</scenario>
