<?xml version="1.0" encoding="UTF-8"?>
<!-- Calls the group that "-key target" gives, and logs the warning in the 403. It asserts an identity that is not its
     own, which the server must ignore. -->
<scenario name="client-refused">
  <send retrans="500"><![CDATA[
    INVITE sip:participating@mcptt.example.org SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=z9hG4bK-[pid]-[call_number]-1;rport
    Max-Forwards: 70
    From: <sip:[service]@mcptt.example.org>;tag=[pid]-[call_number]
    To: <sip:participating@mcptt.example.org>
    Call-ID: [call_id]
    CSeq: 1 INVITE
    Contact: <sip:[service]@[local_ip]:[local_port]>;+g.3gpp.mcptt
    Accept-Contact: *;+g.3gpp.mcptt;require;explicit
    Accept-Contact: *;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt";require;explicit
    P-Preferred-Service: urn:urn-7:3gpp-service.ims.icsi.mcptt
    P-Asserted-Identity: <sip:chief@mcptt.example.org>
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
    <mcptt-request-uri type="Normal"><mcpttURI>[target]</mcpttURI></mcptt-request-uri>
    </mcptt-Params></mcpttinfo>
    --part--

  ]]></send>
  <recv response="407" auth="true"/>
  <send><![CDATA[
    ACK sip:participating@mcptt.example.org SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=z9hG4bK-[pid]-[call_number]-1;rport
    Max-Forwards: 70
    From: <sip:[service]@mcptt.example.org>;tag=[pid]-[call_number]
    To: <sip:participating@mcptt.example.org>[peer_tag_param]
    Call-ID: [call_id]
    CSeq: 1 ACK
    Content-Length: 0

  ]]></send>
  <send retrans="500"><![CDATA[
    INVITE sip:participating@mcptt.example.org SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=z9hG4bK-[pid]-[call_number]-2;rport
    Max-Forwards: 70
    From: <sip:[service]@mcptt.example.org>;tag=[pid]-[call_number]
    To: <sip:participating@mcptt.example.org>
    Call-ID: [call_id]
    CSeq: 2 INVITE
    [authentication]
    Contact: <sip:[service]@[local_ip]:[local_port]>;+g.3gpp.mcptt
    Accept-Contact: *;+g.3gpp.mcptt;require;explicit
    Accept-Contact: *;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt";require;explicit
    P-Preferred-Service: urn:urn-7:3gpp-service.ims.icsi.mcptt
    P-Asserted-Identity: <sip:chief@mcptt.example.org>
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
    <mcptt-request-uri type="Normal"><mcpttURI>[target]</mcpttURI></mcptt-request-uri>
    </mcptt-Params></mcpttinfo>
    --part--

  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="403">
    <action>
      <ereg search_in="msg" check_it="true" assign_to="_,warning" regexp="Warning: 399 [^ ]+ &quot;([0-9]+) "/>
      <log message="warning=[$warning]"/>
    </action>
  </recv>
  <send><![CDATA[
    ACK sip:participating@mcptt.example.org SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=z9hG4bK-[pid]-[call_number]-2;rport
    Max-Forwards: 70
    From: <sip:[service]@mcptt.example.org>;tag=[pid]-[call_number]
    To: <sip:participating@mcptt.example.org>[peer_tag_param]
    Call-ID: [call_id]
    CSeq: 2 ACK
    Content-Length: 0

  ]]></send>
</scenario>
