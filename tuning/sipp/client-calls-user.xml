<?xml version="1.0" encoding="UTF-8"?>
<!-- Makes a private call to the user that "-key target" gives (TS 24.379 11.1.1.2.1.1), hears it ring, and hangs up
     once answered. It asserts an identity that is not its own, which the server must ignore. -->
<scenario name="client-calls-user">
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
    <session-type>private</session-type>
    </mcptt-Params></mcpttinfo>
    --part
    Content-Type: application/resource-lists+xml
    Content-Disposition: recipient-list

    <resource-lists xmlns="urn:ietf:params:xml:ns:resource-lists"><list><entry uri="[target]"/></list></resource-lists>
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
    <session-type>private</session-type>
    </mcptt-Params></mcpttinfo>
    --part
    Content-Type: application/resource-lists+xml
    Content-Disposition: recipient-list

    <resource-lists xmlns="urn:ietf:params:xml:ns:resource-lists"><list><entry uri="[target]"/></list></resource-lists>
    --part--

  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="180"/>
  <recv response="200" rrs="true">
    <action>
      <ereg search_in="msg" check_it_inverse="true" assign_to="_" regexp="Warning:"/>
      <ereg search_in="msg" check_it="true" assign_to="_,session" regexp="Contact: &lt;([^&gt;]+)&gt;[[:print:]]*;isfocus"/>
      <ereg search_in="msg" check_it="true" assign_to="_" regexp="m=audio [1-9][0-9]* RTP/AVP 97"/>
      <ereg search_in="msg" check_it="true" assign_to="_" regexp="m=application [1-9][0-9]* udp MCPTT"/>
      <log message="session=[$session]"/>
    </action>
  </recv>
  <send><![CDATA[
    ACK [next_url] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
    [routes]
    Max-Forwards: 70
    From: <sip:[service]@mcptt.example.org>;tag=[pid]-[call_number]
    To: <sip:participating@mcptt.example.org>[peer_tag_param]
    Call-ID: [call_id]
    CSeq: 2 ACK
    Content-Length: 0

  ]]></send>
  <send retrans="500"><![CDATA[
    BYE [next_url] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
    [routes]
    Max-Forwards: 70
    From: <sip:[service]@mcptt.example.org>;tag=[pid]-[call_number]
    To: <sip:participating@mcptt.example.org>[peer_tag_param]
    Call-ID: [call_id]
    CSeq: 3 BYE
    Content-Length: 0

  ]]></send>
  <recv response="200"/>
</scenario>
