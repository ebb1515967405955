<?xml version="1.0" encoding="UTF-8"?>
<!-- Starts a group call on a server that may be overloaded. The call is either answered and ended, or refused with
     500 and Retry-After (TS 24.379 10.1.1.4.2 step 1). "-key function" is controlling, or participating for a user
     who has signed on. -->
<scenario name="caller-load">
  <send retrans="500"><![CDATA[
    INVITE sip:[function]@mcptt.example.org SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=z9hG4bK-[pid]-[call_number]-invite;rport
    Max-Forwards: 70
    From: <sip:originating@mcptt.example.org>;tag=[pid]-[call_number]
    To: <sip:[function]@mcptt.example.org>
    Call-ID: [call_id]
    CSeq: 1 INVITE
    Contact: <sip:originating@[local_ip]:[local_port];transport=[transport]>;+g.3gpp.mcptt
    Accept-Contact: *;+g.3gpp.mcptt;require;explicit
    Accept-Contact: *;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt";require;explicit
    P-Asserted-Identity: <sip:[field1]@mcptt.example.org>
    Content-Type: multipart/mixed;boundary=part
    Content-Length: [len]

    --part
    Content-Type: application/sdp

    v=0
    o=- 1 1 IN IP[media_ip_type] [media_ip]
    s=-
    c=IN IP[media_ip_type] [media_ip]
    t=0 0
    m=audio [media_port] RTP/AVP 97
    i=speech
    a=rtpmap:97 AMR-WB/16000
    m=application [floor_port] udp MCPTT
    a=fmtp:MCPTT mc_queueing

    --part
    Content-Type: application/vnd.3gpp.mcptt-info+xml

    <mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params>
    <session-type>prearranged</session-type>
    <mcptt-request-uri type="Normal"><mcpttURI>sip:[field0]@mcptt.example.org</mcpttURI></mcptt-request-uri>
    <mcptt-calling-user-id type="Normal"><mcpttURI>sip:[field1]@mcptt.example.org</mcpttURI></mcptt-calling-user-id>
    </mcptt-Params></mcpttinfo>
    --part--

  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="500" optional="true" next="refused">
    <action>
      <ereg search_in="msg" check_it="true" assign_to="_" regexp="Retry-After: [0-9]+"/>
    </action>
  </recv>
  <recv response="200" rrs="true">
    <action>
      <ereg search_in="msg" check_it_inverse="true" assign_to="_" regexp="Warning:"/>
    </action>
  </recv>
  <send><![CDATA[
    ACK [next_url] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
    [routes]
    Max-Forwards: 70
    From: <sip:originating@mcptt.example.org>;tag=[pid]-[call_number]
    To: <sip:[function]@mcptt.example.org>[peer_tag_param]
    Call-ID: [call_id]
    CSeq: 1 ACK
    Content-Length: 0

  ]]></send>
  <send retrans="500"><![CDATA[
    BYE [next_url] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
    [routes]
    Max-Forwards: 70
    From: <sip:originating@mcptt.example.org>;tag=[pid]-[call_number]
    To: <sip:[function]@mcptt.example.org>[peer_tag_param]
    Call-ID: [call_id]
    CSeq: 2 BYE
    Content-Length: 0

  ]]></send>
  <recv response="200" next="end"/>
  <label id="refused"/>
  <send><![CDATA[
    ACK sip:[function]@mcptt.example.org SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=z9hG4bK-[pid]-[call_number]-invite;rport
    Max-Forwards: 70
    From: <sip:originating@mcptt.example.org>;tag=[pid]-[call_number]
    To: <sip:[function]@mcptt.example.org>[peer_tag_param]
    Call-ID: [call_id]
    CSeq: 1 ACK
    Content-Length: 0

  ]]></send>
  <label id="end"/>
</scenario>
