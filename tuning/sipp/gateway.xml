<?xml version="1.0" encoding="UTF-8"?>
<!-- A radio gateway whose push-to-talk follows voice activity. It answers the call to its talkgroup and plays ../speech.ul (raw mu-law, 8
     kHz). It must then be told of an emergency, and stays until the server ends the call. -->
<scenario name="gateway">
  <recv request="INVITE">
    <action>
      <ereg search_in="msg" check_it="true" assign_to="_" regexp="^INVITE sip:tg-1@radio.example.org SIP/2.0"/>
      <ereg search_in="msg" check_it="true" assign_to="_" regexp="From: &lt;sip:fire@mcptt.example.org&gt;"/>
      <ereg search_in="msg" check_it="true" assign_to="_" regexp="Priority: normal"/>
      <ereg search_in="body" check_it="true" assign_to="_" regexp="m=audio [1-9][0-9]* RTP/AVP 0"/>
      <ereg search_in="msg" check_it="true" assign_to="_" regexp="Content-Type: application/sdp"/>
      <ereg search_in="msg" check_it_inverse="true" assign_to="_" regexp="Accept-Contact|m=application"/>
    </action>
  </recv>
  <send retrans="500"><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:];tag=[pid]-[call_number]
    [last_Call-ID:]
    [last_CSeq:]
    Contact: <sip:tg-1@[local_ip]:[local_port];transport=[transport]>
    Content-Type: application/sdp
    Content-Length: [len]

    v=0
    o=- 1 1 IN IP[media_ip_type] [media_ip]
    s=-
    c=IN IP[media_ip_type] [media_ip]
    t=0 0
    m=audio [rtpstream_audio_port] RTP/AVP 0
    a=rtpmap:0 PCMU/8000

  ]]></send>
  <recv request="ACK"/>
  <nop><action><exec rtp_stream="../speech.ul,1,0"/></action></nop>
  <recv request="INVITE">
    <action>
      <ereg search_in="msg" check_it="true" assign_to="_" regexp="Priority: emergency"/>
      <ereg search_in="msg" check_it="true" assign_to="_" regexp="Resource-Priority: mcpttp.15"/>
      <ereg search_in="msg" check_it="true" assign_to="_" regexp="Content-Type: application/sdp"/>
      <ereg search_in="msg" check_it_inverse="true" assign_to="_" regexp="Accept-Contact|m=application"/>
    </action>
  </recv>
  <send retrans="500"><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Contact: <sip:tg-1@[local_ip]:[local_port];transport=[transport]>
    Content-Type: application/sdp
    Content-Length: [len]

    v=0
    o=- 1 1 IN IP[media_ip_type] [media_ip]
    s=-
    c=IN IP[media_ip_type] [media_ip]
    t=0 0
    m=audio [rtpstream_audio_port] RTP/AVP 0
    a=rtpmap:0 PCMU/8000

  ]]></send>
  <recv request="ACK"/>
  <nop><action><log message="emergency=true"/></action></nop>
  <recv request="BYE"/>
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
